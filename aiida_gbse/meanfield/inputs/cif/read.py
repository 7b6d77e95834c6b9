"""The crystal of a CIF.

Its symmetry comes from the listed operations alone; without them from the Hall symbol; and without that from the name
or the number. Where these leave a choice of origin or axes, the rest of the file must decide it.
"""

import re
import warnings
from dataclasses import replace

import gemmi
import numpy as np
import spglib
from ase import Atoms
from ase.spacegroup import Spacegroup

from aiida_gbse import limits
from aiida_gbse.errors import FormatError, StructureError
from aiida_gbse.meanfield.inputs.cif import space_groups
from aiida_gbse.meanfield.inputs.cif.block import Block, number_in, read_blocks
from aiida_gbse.meanfield.inputs.cif.evidence import CHECKS, Candidate
from aiida_gbse.meanfield.inputs.cif.magnetic import atomic_moments, magnetic_operations
from aiida_gbse.meanfield.inputs.cif.sites import Sites, has_sites, read_sites
from aiida_gbse.meanfield.inputs.cif.space_groups import Operations
from aiida_gbse.meanfield.inputs.codes.source import Source
from aiida_gbse.meanfield.inputs.moments import unread_moments
from aiida_gbse.meanfield.inputs.rounding import rounding_note
from aiida_gbse.remarks import note

_OPERATION_TAGS = ("_space_group_symop_operation_xyz", "_symmetry_equiv_pos_as_xyz")
_HALL_TAGS = ("_space_group_name_hall", "_symmetry_space_group_name_hall")
_NAME_TAGS = ("_space_group_name_h-m_alt", "_symmetry_space_group_name_h-m", "_space_group_name_h-m_full")
_NUMBER_TAGS = ("_space_group_it_number", "_symmetry_int_tables_number")
_CODE_TAGS = ("_space_group_it_coordinate_system_code", "_symmetry_space_group_setting")
_LIST_THEM = "List the symmetry operations in the file"
_MOST_STRAIN = 1e-2
_MOST_OPERATIONS = 1000
# Most sites of a cell with many are general ones, and have an image under each operation.
_IMAGES_PER_ATOM = 20


def read_cif(source: Source) -> Atoms:
    """The atoms of the last block that has any."""
    path = source.path
    if not (blocks := [block for block in read_blocks(source.text, path) if has_sites(block)]):
        raise FormatError(f"The CIF {path} cannot be read: it gives no positions of atoms. Check that it is whole.")
    block = blocks[-1]
    sites = read_sites(block)
    if operations := _listed_operations(block) or space_groups.from_hall_symbol(block.value(*_HALL_TAGS)):
        chosen, remarks = _as_given(block, sites, operations)
    else:
        chosen, remarks = _by_name(block, sites)

    limits.ATOMS.check(len(chosen.atoms), path)
    if overlap := chosen.expansion.overlap:
        raise StructureError(f"In {path}, {overlap}. Give an ordered cell with one atom on each site.")
    if stated := chosen.contradiction():
        raise StructureError(
            f"{path} states {stated}, but its sites and symmetry give {chosen.atoms.get_chemical_formula('metal')}. "
            "Add the sites that it lacks, such as those of hydrogen, or correct its labels, space group or formula."
        )
    if "H" not in chosen.atoms.symbols and any(re.match("(?i)o-?[wh]", x) for x in chosen.column("_atom_site_label")):
        remarks.append(
            f"{path.name} labels an oxygen as water or hydroxyl, but has no hydrogen. Add any that it lacks."
        )
    if chosen.expansion.moved:
        remarks.append(rounding_note(chosen.expansion.moved))
    if len(blocks) > 1:
        remarks.append(
            f"{path.name} holds {len(blocks)} structures, and the last, data_{block.name}, was taken. For another, "
            "give its block a file of its own."
        )
    if any(tag.startswith("_atom_site_moment") for tag in block.items):
        chosen.atoms.set_initial_magnetic_moments(moment_ax := atomic_moments(chosen))
        if moment_ax is None:
            remarks.append(unread_moments(path.name, "their labels, components or magnetic operations are incomplete"))
    source.remarks.extend(remarks)
    return chosen.atoms


def _listed_operations(block: Block) -> Operations | None:
    triplets = block.column(*_OPERATION_TAGS)
    if any("_ssg_" in tag for tag in block.items):
        raise StructureError(
            f"{block.path} describes a modulated structure. Give a plain CIF, with an ordinary space group or with all "
            "its atoms."
        )
    if len(triplets) > _MOST_OPERATIONS:
        raise StructureError(f"{block.path} lists over {_MOST_OPERATIONS} symmetry operations. Give a smaller cell.")
    parsed = [] if triplets else [(turn_dd, shift_d) for turn_dd, shift_d, _ in magnetic_operations(block)]
    if not (triplets or parsed) and any("symop_magn" in tag for tag in block.items):
        raise StructureError(
            f"{block.path} describes a magnetic structure, but has no `_space_group_symop_magn_operation.xyz`. Give a "
            "magnetic CIF in the BNS setting, which lists its operations."
        )
    for triplet in triplets:
        if (operation := space_groups.parse_operation(triplet)) is None:
            raise block.fault(triplet, f"`{triplet[:40]}` is no symmetry operation. Write it as in '-y, x-y, z+1/3'")
        parsed.append(operation)
    if not parsed:
        return None
    operations = Operations.listed(parsed)
    if not operations.is_group():
        raise StructureError(
            f"The {len(parsed)} symmetry operations of {block.path} do not form a group, so one is missing or "
            "mistyped. Correct the list, or remove it and name the space group."
        )
    return operations


def _candidate(block: Block, sites: Sites, operations: Operations) -> Candidate:
    limits.ATOMS.check(len(sites.symbols) * len(operations) / _IMAGES_PER_ATOM, block.path)
    return Candidate(block, sites, operations)


def _name(block: Block) -> str:
    name = block.value(*_NAME_TAGS)
    return "" if name.lower() in ("unknown", "none") else name


def _stated_number(block: Block) -> int:
    """The group's number, or 0 if the block gives none."""
    number = number_in(block.value(*_NUMBER_TAGS)) or 0
    return int(number) if 1 <= number <= 230 else 0


def _as_given(block: Block, sites: Sites, operations: Operations) -> tuple[Candidate, list[str]]:
    """The crystal of listed operations or of a Hall symbol, unless the group's name shows that some are missing."""
    source = "operations" if block.column(*_OPERATION_TAGS) or magnetic_operations(block) else "Hall symbol"
    if operations.strain(sites.cell) > _MOST_STRAIN:
        raise StructureError(f"The cell of {block.path} does not have the symmetry of its {source}. Correct either.")
    chosen = _candidate(block, sites, operations)
    named = space_groups.settings_named(_name(block))[0] or space_groups.settings_numbered(_stated_number(block))
    if not named and (hall := space_groups.from_hall_symbol(block.value(*_HALL_TAGS))) and hall.setting:
        named = [hall.setting]
    # Programs that do not know the group write P 1.
    if not named or named[0].number in (1, operations.number(sites.cell)) or named[0].number == _number_of(chosen):
        return chosen, []
    finding = f"names the space group {named[0].hm}, which is not that of its {source}"
    if len(operations) >= len(named[0].operations()):
        return chosen, [f"{block.path.name} {finding}. The name was ignored: check which is right."]
    if any(chosen.is_same_crystal(_candidate(block, sites, Operations.of(one.operations()))) for one in named):
        return chosen, []
    raise StructureError(
        f"{block.path} {finding}, and gives other atoms. List all the operations, or remove whichever is wrong."
    )


def _number_of(chosen: Candidate) -> int | None:
    """The number of the space group that the atoms have."""
    limits.ATOMS.check(len(atoms := chosen.atoms), chosen.block.path)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DeprecationWarning)
        cell = (atoms.cell.tolist(), chosen.expansion.scaled_ad.tolist(), atoms.numbers.tolist())
        found = spglib.get_symmetry_dataset(cell, 0.02)
    return found.number if found else None


def _by_name(block: Block, sites: Sites) -> tuple[Candidate, list[str]]:
    """The crystal of a block that gives its group by name or by number, or gives none."""
    name = _name(block) or block.value(*_HALL_TAGS)
    if not name and not _stated_number(block):
        doubt = (
            f"{block.path.name} leaves its space group unknown, so its sites were taken as all the atoms of the cell."
        )
        is_unknown = not block.items.keys().isdisjoint((*_NAME_TAGS, *_HALL_TAGS, *_NUMBER_TAGS))
        chosen = Candidate(block, sites, Operations(np.eye(3)[None], np.zeros((1, 3))))
        return chosen, [f"{doubt} Name the group if they are not."] * is_unknown
    settings, has_standard_axes = _settings(block, name)
    group = name or f"no. {settings[0].number}"
    strains = [(one.strain(sites.cell), one) for one in (Operations.of(s.operations(), s) for s in settings)]
    if (least := min(strain for strain, _ in strains)) > _MOST_STRAIN:
        raise StructureError(f"The cell of {block.path} does not fit its space group, {group}. Correct either.")
    candidates = [_candidate(block, sites, one) for strain, one in strains if strain < least + 1e-6]
    chosen, doubts = _decided(candidates, group, settings[0].hm if has_standard_axes else None)
    chosen, applied = _as_tabulated(chosen)
    return chosen, applied + doubts


def _settings(block: Block, name: str) -> tuple[list[gemmi.SpaceGroup], bool]:
    """The settings that the name, number and code allow, and whether custom speaks for the axes of the first."""
    number, (settings, suffix) = _stated_number(block), space_groups.settings_named(name)
    if name and not settings and (not number or "," in name):
        raise block.fault(name, f"the space group `{name[:40]}` is unknown. {_LIST_THEM}, or write it as in 'P 21/c'")
    if settings and number not in (0, settings[0].number):
        raise StructureError(
            f"{block.path} names the space group {name}, which is no. {settings[0].number}, but gives the number "
            f"{number}. Correct either."
        )
    has_standard_axes = settings[0].crystal_system_str() == "monoclinic" if settings else not name
    settings = settings or space_groups.settings_numbered(number)
    for code in (suffix, block.value(*_CODE_TAGS)):
        if not (settings := space_groups.with_code(settings, code)):
            raise StructureError(
                f"In {block.path}, the setting `{code[:40]}` does not go with the space group {name or number}. "
                f"{_LIST_THEM}, or correct the setting."
            )
    return settings, has_standard_axes and settings[0].qualifier in ("", "b", "b1", "b2", "b3")


def _decided(candidates: list[Candidate], group: str, standard: str | None) -> tuple[Candidate, list[str]]:
    """The one crystal that the file's other statements allow, and a warning if it took more than those to choose."""

    def is_settled() -> bool:
        return all(candidates[0].is_same_crystal(other) for other in candidates[1:])

    def setting(one: Candidate) -> gemmi.SpaceGroup:
        assert one.operations.setting is not None
        return one.operations.setting

    for check in CHECKS:
        if len(candidates) > 1:
            candidates = [one for one in candidates if check(one)] or candidates
    if is_settled() or candidates[0].contradiction():
        return candidates[0], []
    path, reason = candidates[0].block.path, "as atoms would be too close in any other"
    # Distances tell nothing of a model that is no real solid in any setting.
    roomy = [one for one in candidates if not one.is_crowded()]
    candidates = roomy if any(one.is_bonded() for one in roomy) else candidates
    if not is_settled():
        candidates = [one for one in candidates if setting(one).hm == standard] or candidates
        reason = "which has the standard axes"
    if not is_settled():
        choices = " or ".join(
            f"'{setting(one).xhm()}' ({one.atoms.get_chemical_formula('metal')})" for one in candidates[:6]
        )
        raise StructureError(
            f"{path} does not say which origin or axes its space group {group} has, and they give different crystals. "
            f"{_LIST_THEM}, or name the group as {choices}."
        )
    return candidates[0], [
        f"{path.name} does not say which origin or axes its space group {group} has. {setting(candidates[0]).xhm()} "
        f"was taken, {reason}. Check the crystal with `gbse inspect`."
    ]


def _as_tabulated(chosen: Candidate) -> tuple[Candidate, list[str]]:
    """The crystal, and a note on the operations that were applied.

    In a standard setting the order of the atoms is ASE's and the words are fixed, as AiiDA's cache hashes both.
    """
    setting, name = chosen.operations.setting, chosen.block.path.name
    assert setting is not None
    if setting.number == 1:
        return chosen, []
    if setting.qualifier in ("", "b", "b1"):
        group = Spacegroup(setting.number, 2 if setting.ext in "2R" else 1)
        ordered = Operations.listed(group.get_symop(), setting)
        if set(ordered.codes()) == set(chosen.operations.codes()):
            return replace(chosen, operations=ordered), [
                f"{name} lists no symmetry operations, so those of group {group.no}, {group.symbol}, in setting "
                f"{group.setting} were applied. List them in the file if it has another origin or other axes."
            ]
    return chosen, [note(f"{name} lists no symmetry operations, so those of {setting.xhm()} were applied.")]
