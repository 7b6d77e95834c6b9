def within_memory(plan, basis, offered, parallel):
    return parallel, 2e9
