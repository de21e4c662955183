"""Slips in a request that somebody has written by hand."""

from collections.abc import Iterator

from teapot_policy.addresses import Address
from teapot_policy.evaluation import View
from teapot_policy.model import ANY_TYPE, Attribute, Request, Rules, attributes_of
from teapot_policy.repository import METHOD
from teapot_policy.restacl_slips import one_slip_apart
from teapot_policy.spellings import MAX_NAME_LENGTH, folded, folded_name


def request_slips(request: Request, *rules: Rules) -> Iterator[str]:
    """Find likely mistakes in a request.

    These are an attribute whose name is nearly right, a value of the wrong type, and a method that no policy can
    name.
    """
    if not METHOD.fullmatch(request.method):
        yield f"expected a method such as GET, found {request.method[:40]!r}"
    conditions = [policy.condition for each in rules for policy in each.policies if policy.condition]
    read = dict.fromkeys(attribute for condition in conditions for attribute in attributes_of(condition))
    names, view = set(map(str, read)), View(request, Address("", ""), ())
    absent = [attribute for attribute in read if view.read(attribute) is None]
    for name in sorted({str(each) for each in read if each not in absent} ^ names):
        typed = next(each for each in absent if str(each) == name)
        if typed.type and view.read(Attribute(typed.category, typed.name, ANY_TYPE)):
            yield f"{name} is not a {typed.type}, so it counts as missing"
    for category, entity in request.attributes.items():
        for name in entity:
            if (given := f"{category}.{name}") not in names and len(given) <= MAX_NAME_LENGTH:
                meant = (each for each in absent if one_slip_apart(folded(category, name), folded_name(each)))
                if attribute := next(meant, None):
                    yield f"no policy reads {given}; did you mean {attribute}?"
