"""What a paper that uses a result should cite."""

from aiida_gbse import __version__
from aiida_gbse.analysis.subject import Subject

_METHOD = (
    "M. A. García-Blázquez and J. J. Palacios, First Principles Excitons in Periodic Systems with Gaussian Density "
    "Fitting and Ewald Potential Functions, arXiv:2410.19945."
)
_PYSCF = "Q. Sun et al., J. Chem. Phys. 165, 102502 (2026), doi:10.1063/5.0337441."
_LIBXC = "S. Lehtola et al., SoftwareX 7, 1 (2018), doi:10.1016/j.softx.2017.11.002."
_AIIDA = (
    "S. P. Huber et al., Scientific Data 7, 300 (2020), doi:10.1038/s41597-020-00638-4; M. Uhrin et al., "
    "Computational Materials Science 187, 110086 (2021), doi:10.1016/j.commatsci.2020.110086."
)
_GW = (
    "L. Hedin, Phys. Rev. 139, A796 (1965), doi:10.1103/PhysRev.139.A796; M. S. Hybertsen and S. G. Louie, "
    "Phys. Rev. B 34, 5390 (1986), doi:10.1103/PhysRevB.34.5390."
)
_SPACE_TIME = (
    "H. N. Rojas, R. W. Godby and R. J. Needs, Phys. Rev. Lett. 74, 1827 (1995), doi:10.1103/PhysRevLett.74.1827."
)
_EVGW0 = "M. Shishkin and G. Kresse, Phys. Rev. B 75, 235102 (2007), doi:10.1103/PhysRevB.75.235102."
_SPIN_ORBIT = "C. Hartwigsen, S. Goedecker and J. Hutter, Phys. Rev. B 58, 3641 (1998), doi:10.1103/PhysRevB.58.3641."
_HUBBARD = "S. L. Dudarev et al., Phys. Rev. B 57, 1505 (1998), doi:10.1103/PhysRevB.57.1505."


def citations(subject: Subject) -> dict[str, str]:
    """References by what they are for."""
    subjects = [subject, *(member.subject for member in subject.members if member.subject)]
    summaries = [each.excitons.summary for each in subjects if each.excitons]
    sources = " ".join(summary.get("source", "") for summary in summaries)
    methods = {summary.get("quasiparticle_method") for summary in summaries}
    references = {
        "The method": _METHOD,
        "This program": f"aiida-gbse {__version__}.",
        "PySCF, for the integrals": _PYSCF,
    }
    if methods & {"g0w0", "evgw0"}:
        references |= {"GW, for the quasiparticles": _GW, "The space-time method, for the self-energy": _SPACE_TIME}
    if "evgw0" in methods:
        references["evGW0"] = _EVGW0
    if "file" in methods:
        references["The table of quasiparticle corrections"] = "the code that computed it."
    if any(summary.get("spin_orbit") for summary in summaries):
        references["The pseudopotentials' spin-orbit terms"] = _SPIN_ORBIT
    if any(summary.get("hubbard_u_ev") for summary in summaries):
        references["The Hubbard U"] = _HUBBARD
    if "PySCF" in sources:
        references["Libxc, for the functional"] = _LIBXC
    if "CRYSTAL" in sources:
        references["CRYSTAL, for the mean field"] = "the reference that the head of its output asks for."
    if subject.provenance.get("UUID"):
        references["AiiDA, for the provenance"] = _AIIDA
    return references | {"The basis sets, pseudopotentials and functional": "their authors' own papers."}
