"""The result of `thesis verify`, as lines of text or as JUnit XML."""

import re
from collections.abc import Mapping, Sequence
from enum import StrEnum
from typing import NamedTuple
from xml.etree import ElementTree

_MAX_DETAIL_COUNT = 5  # lines on the screen for one check; the XML has all
_ILLEGAL_XML_PATTERN = re.compile("[\x00-\x08\x0b-\x1f\ud800-\udfff\ufffe\uffff]")


class Outcome(StrEnum):
    IDENTICAL = "identical"
    CHANGED = "changed"
    FAILED = "failed"  # to finish, so there is no result to compare


class Check(NamedTuple):
    name: str  # of an experiment, or of another part of a run
    outcome: Outcome
    summary: str
    details: Sequence[str] = ()

    @property
    def message(self) -> str:
        """The most specific line that describes the outcome."""
        return self.details[0] if self.details else self.summary

    def __str__(self) -> str:
        details = list(self.details[:_MAX_DETAIL_COUNT])
        if omitted_count := len(self.details) - len(details):
            details.append(f"and {omitted_count} more")
        heading = f"  {self.name:<24} {self.outcome:<11} {self.summary}".rstrip()
        return "\n      ".join([heading, *details])


def format_junit(suites: Mapping[str, Sequence[Check]]) -> bytes:
    """Return a JUnit XML report, with a test suite for each chapter or point."""
    root = ElementTree.Element("testsuites", name="thesis verify")
    for suite_name, checks in sorted(suites.items()):
        name = _escape(suite_name.replace(" ", "_"))
        outcomes = [check.outcome for check in checks]
        counts = {
            "tests": str(len(checks)),
            "failures": str(outcomes.count(Outcome.CHANGED)),
            "errors": str(outcomes.count(Outcome.FAILED)),
        }
        suite = ElementTree.SubElement(root, "testsuite", counts, name=name)
        for check in checks:
            case = ElementTree.SubElement(
                suite, "testcase", classname=name, name=_escape(check.name)
            )
            if check.outcome != Outcome.IDENTICAL:
                tag = "failure" if check.outcome == Outcome.CHANGED else "error"
                message = _escape(check.message)
                element = ElementTree.SubElement(case, tag, message=message)
                element.text = _escape("\n".join(check.details))
            output = ElementTree.SubElement(case, "system-out")
            output.text = _escape(f"{check.outcome}: {check.summary}")
    ElementTree.indent(root)
    return ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n"


def _escape(text: str) -> str:
    """XML cannot represent most control characters."""
    return _ILLEGAL_XML_PATTERN.sub("?", text)
