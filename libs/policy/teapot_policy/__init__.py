"""Attribute-based access decisions whose time does not grow with the number of resources.

The library reads no file and opens no connection: give it text, and ask it questions.
Only a named time zone is looked up, by the standard library.
"""

import sys

from teapot_policy import rule, rule_file
from teapot_policy.addresses import Address
from teapot_policy.engine import DYNAMIC, Engine, Explanation
from teapot_policy.errors import PolicyError, PolicyWarning, Position
from teapot_policy.findings import find_slips
from teapot_policy.formats import read_policies
from teapot_policy.functions import Function
from teapot_policy.links import Link, link_headers
from teapot_policy.model import (
    Access,
    Attribute,
    Call,
    Decision,
    Literal,
    Logic,
    Policy,
    Provider,
    Request,
    Requirement,
    Resource,
    Rules,
)
from teapot_policy.rego import filter_from_rego, rego_input, to_rego
from teapot_policy.requests import request_slips
from teapot_policy.restacl import MAX_JSON_BYTES, read_request, read_restacl
from teapot_policy.rule_file import MAX_SENTENCE_BYTES, find_gaps, find_shapeless, read_sentences
from teapot_policy.situations import Situation, Situations, during, reads_situation

__version__ = "0.3.0"

# Their names in release 0.1. This library installs alone, so it cannot use the table in `teapot_runtime.aliases`.
sys.modules[f"{__name__}.sentence"] = sentence = rule
sys.modules[f"{__name__}.sentences"] = sentences = rule_file

__all__ = [
    "DYNAMIC",
    "MAX_JSON_BYTES",
    "MAX_SENTENCE_BYTES",
    "Access",
    "Address",
    "Attribute",
    "Call",
    "Decision",
    "Engine",
    "Explanation",
    "Function",
    "Link",
    "Literal",
    "Logic",
    "Policy",
    "PolicyError",
    "PolicyWarning",
    "Position",
    "Provider",
    "Request",
    "Requirement",
    "Resource",
    "Rules",
    "Situation",
    "Situations",
    "during",
    "filter_from_rego",
    "find_gaps",
    "find_shapeless",
    "find_slips",
    "link_headers",
    "read_policies",
    "read_request",
    "read_restacl",
    "read_sentences",
    "reads_situation",
    "rego_input",
    "request_slips",
    "to_rego",
]
