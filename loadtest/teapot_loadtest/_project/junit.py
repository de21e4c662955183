"""A project's check.json as JUnit XML."""

from typing import Any
from xml.etree import ElementTree


def printable(text: str) -> str:
    """A document's paths can hold control characters, which XML forbids and a terminal obeys."""
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in text)


def document(results: dict[str, Any]) -> bytes:
    """A suite for each configuration, and a test for each trial. A warning passes, with its text as output."""
    findings = {(each["id"], each["where"]): each for each in results["findings"]}
    root = ElementTree.Element("testsuites", _counts(results["trials"]), name=printable(results["project"]))
    for name in results["configurations"]:
        trials = [trial for trial in results["trials"] if trial["configuration"] == name]
        suite = ElementTree.SubElement(root, "testsuite", _counts(trials), name=name)
        for trial in trials:
            title = printable(", ".join(filter(None, (trial["subject"], trial["caller"]))))
            test = ElementTree.SubElement(suite, "testcase", classname=f"{name}.{trial['where']}", name=title)
            if trial["outcome"] == "skipped":
                ElementTree.SubElement(test, "skipped", message=printable(trial["got"]))
            elif named := trial["finding"]:
                found = findings[named["id"], named["where"]]
                if trial["outcome"] == "failed":
                    child = ElementTree.SubElement(test, "failure", type=found["id"], message=found["title"])
                else:
                    child = ElementTree.SubElement(test, "system-out")
                lines = {"Sent": trial["sent"], "Got": trial["got"], "Rule": found["rule"], "Fix": found["fix"]}
                child.text = "\n".join(f"{label}: {printable(text)}" for label, text in lines.items())
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, encoding="utf-8", xml_declaration=True))


def _counts(trials: list[dict[str, Any]]) -> dict[str, str]:
    outcomes = [trial["outcome"] for trial in trials]
    counts = {"tests": len(trials), "failures": outcomes.count("failed"), "skipped": outcomes.count("skipped")}
    return {name: str(count) for name, count in counts.items()} | {"errors": "0"}
