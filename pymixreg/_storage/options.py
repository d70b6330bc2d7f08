"""What the user wrote as `family=` and `mixing=`, in a record."""

from collections.abc import Mapping
from typing import Any

from pymixreg import families
from pymixreg._data.limits import MOST_COMPONENTS, MOST_FORMULAS
from pymixreg._storage import format as stored
from pymixreg._storage.format import Record
from pymixreg._storage.schema import require
from pymixreg.families._joint import JointFamilies
from pymixreg.families._list import FamilyList
from pymixreg.families._options import FamilyOptions


def record_of(options: Any, given: list[Any] | None = None) -> Record:
    """`given` gathers the user's own distributions, so that two of one name are told apart."""
    given = [] if given is None else given
    if isinstance(options, families.FromPyMC):
        given += [] if options in given else [options]
        number = [each._name for each in given[: given.index(options)]].count(options._name)
        name = f"{options._name}_{number + 1}" if number else options._name
        return {"class": "FromPyMC", "name": name, "links": options.links}
    if isinstance(options, FamilyList):
        return {"class": "FamilyList", "members": [record_of(m, given) for m in options.members]}
    if isinstance(options, JointFamilies):
        members = {name: record_of(each, given) for name, each in options.members.items()}
        return {"class": "JointFamilies", "members": members}
    name = next((name for name, each in stored.OPTIONS.items() if each.cls is type(options)), "")
    if not name:
        raise TypeError(f"{options!r} is not one of pymixreg's own options, so it cannot be saved.")
    values = stored.OPTIONS[name].record_of(options)
    inner = {n: record_of(v, given) for n, v in values.items() if isinstance(v, FamilyOptions)}
    others = {key: value for key, value in values.items() if key not in inner}
    return {"class": name, "fields": others, "families": inner}


def options_from(record: Record, context: Mapping[str, Any]) -> Any:
    if record["class"] == "FromPyMC":
        return _from_context(record["name"], record["links"], context)
    if record["class"] == "FamilyList":
        require(len(record["members"]) <= MOST_COMPONENTS, "the number of families")
        return FamilyList.of([options_from(each, context) for each in record["members"]])
    if record["class"] == "JointFamilies":
        require(len(record["members"]) <= MOST_FORMULAS, "the number of families")
        return JointFamilies(
            {n: options_from(each, context) for n, each in record["members"].items()}
        )
    if record["class"] not in stored.OPTIONS:
        raise ValueError(f"The saved model uses {record['class']}. Upgrade pymixreg to load it.")
    inner = {name: options_from(each, context) for name, each in record["families"].items()}
    return stored.OPTIONS[record["class"]].build(record["fields"] | inner)


def _from_context(name: str, links: dict[str, str], context: Mapping[str, Any]) -> Any:
    """The family, or just its distribution, under its name; or the family under any other."""
    alike = [v for v in context.values() if isinstance(v, families.FromPyMC) and v._name == name]
    given = context.get(name, alike[0] if len(alike) == 1 else None)
    require(isinstance(links, dict), "the links of a family")
    if given is None:
        raise ValueError(
            f"The saved model has a FromPyMC family, whose distribution is code and so is not in "
            f"the file. Pass the family in: context={{{name!r}: family}}. Its links were {links}."
        )
    family = given if isinstance(given, families.FromPyMC) else families.FromPyMC(given, links)
    if list(family.links.items()) != list(links.items()):
        raise ValueError(f"The family {name!r} was saved with the links {links}.")
    return family
