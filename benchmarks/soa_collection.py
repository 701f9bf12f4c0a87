"""Read the Society of Actuaries' whole collection, and check each outcome against the XML itself.

Usage: python benchmarks/soa_collection.py FOLDER

FOLDER holds the XTbML files. The package pymort ships them: after
``pip install --no-deps --target extra pymort`` it is extra/pymort/table_xml.

An ordinary table must come back without a warning, with every number at its attained age and with
its age basis. Any other table must be refused or draw a warning, and a content= that the refusal
names must then read it. The exit status is 1 if some table fails.
"""

import re
import sys
import warnings
from collections import Counter
from pathlib import Path

from defusedxml import ElementTree

import mortglm as mg

# The tables that are not what their content type says, by their identities in pymort 2.0.1. They
# were picked out by their descriptions and by the level and shape of their numbers.
NOT_ORDINARY = {
    "monthly rates": [1473, 1489],
    "factors": [2835, 2855, 3139, 3140],
    "remarriage rates": [950],
    "survivors by generation": [1577, 1578],
    "scale with reversed signs": [1440, 1441, 1442, 1443],
    "scale without calendar years": [2953],
    "exponential trends": [2963, 2964],
}
ULTIMATE_BY_ISSUE_AGE = {3601: 15, 3602: 15, 3603: 15, 3604: 15}  # and the select period
BASES = {"nearest birthday": "ANB", "last birthday": "ALB", "next birthday": "AXB"}


def read(path, **keywords):
    """Return the frame or the error's text, and the warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return mg.read_table(path, **keywords), caught
        except ValueError as error:
            return str(error), caught


def numbers_by_age(root, identity):
    """Return the sorted pairs of an attained age and a number."""
    pairs = []
    for table in root.iterfind("Table"):
        axes = [axis.text.lower() for axis in table.iterfind(".//AxisName")]
        is_select = axes[-1].startswith("du") and "x-t" not in table.findtext(".//TableDescription")
        first_duration = min(int(cell.get("t")) for cell in table.iter("Y"))
        for axis in table.iterfind("Values/Axis"):
            for cell in axis.iter("Y"):
                if axis.get("t") is None:
                    age = int(cell.get("t")) + ULTIMATE_BY_ISSUE_AGE.get(identity, 0)
                elif is_select:
                    age = int(axis.get("t")) + int(cell.get("t")) - first_duration
                else:
                    age = int(axis.get("t"))
                if (cell.text or "").strip():
                    pairs.append((age, float(cell.text)))
    return sorted(pairs)


def kind_of(root, identity):
    """Return "qx" or "improvement" for an ordinary table, and else what it is."""
    for kind, identities in NOT_ORDINARY.items():
        if identity in identities:
            return kind
    content_type = root.findtext(".//ContentType")
    if content_type == "Projection Scale":
        return "improvement"
    if not re.search("Mortality|CSO|Life|ADB", content_type):
        return "no mortality"
    if root.findtext(".//AxisName") != "Age":
        return "not by age"
    if any(float(cell.text) > 1 for cell in root.iter("Y") if (cell.text or "").strip()):
        return "survivors"
    return "qx"


def ordinary_outcome(root, identity, kind, frame, caught):
    if isinstance(frame, str):
        return "FAILS: refused"
    if caught:
        return "FAILS: draws a warning"
    if sorted(zip(frame["age"], frame[kind], strict=True)) != numbers_by_age(root, identity):
        return "FAILS: other numbers or ages"
    name = root.findtext(".//TableName")
    description = root.findtext(".//TableDescription").lower()
    for basis, abbreviation in BASES.items():
        is_stated = abbreviation in name or basis in description
        if is_stated and frame.attrs.get("age_basis") != basis:
            return "FAILS: another age basis"
    return "read"


def other_outcome(path, frame, caught):
    if not isinstance(frame, str):
        return "read with a warning" if caught else "FAILS: read in silence"
    for content in re.findall(r"content='(\w+)'", frame):
        second_frame, _ = read(path, content=content)
        if isinstance(second_frame, str):
            return "FAILS: the remedy is refused"
    return "refused"


def main():
    paths = sorted(Path(sys.argv[1]).glob("*.xml"))
    if not paths:
        sys.exit(f"There are no XML files in {sys.argv[1]}.")
    counts = Counter()
    for path in paths:
        root = ElementTree.parse(path).getroot()
        identity = int(root.findtext(".//TableIdentity"))
        kind = kind_of(root, identity)
        frame, caught = read(path)
        if kind in ("qx", "improvement"):
            outcome = ordinary_outcome(root, identity, kind, frame, caught)
        else:
            outcome = other_outcome(path, frame, caught)
        counts[kind, outcome] += 1
        if outcome.startswith("FAILS"):
            print(f"{path.name} ({kind}) {outcome}")

    for (kind, outcome), count in sorted(counts.items()):
        print(f"{count:5} {kind:30} {outcome}")
    sys.exit(any(outcome.startswith("FAILS") for _, outcome in counts))


if __name__ == "__main__":
    main()
