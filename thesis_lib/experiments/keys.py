"""The key of a case, which is known before it runs. A stored trial is valid if its key is equal."""

from collections.abc import Collection
from typing import NamedTuple

from thesis_lib._core.digests import compute_digest
from thesis_lib._core.source import compute_library_digest
from thesis_lib.experiments.experiment import Experiment
from thesis_lib.experiments.fingerprint import Fingerprint, compute_fingerprint
from thesis_lib.optimize import registry
from thesis_lib.optimize.pickling import Serializer, deserialize


class CaseKey(NamedTuple):
    digest: str
    code_digests: tuple[str, ...]  # of the trial function, then of the registry entries it names
    is_transparent: bool

    def is_trusted(self, committed_digests: Collection[str]) -> bool:
        """Return whether the key covers every input of the case.

        That is known only of the chapters' own code. User code can read files or the clock.
        """
        return self.is_transparent and all(
            digest in committed_digests for digest in self.code_digests
        )


def compute_case_keys(experiment: Experiment) -> list[CaseKey]:
    """Return the key of each case.

    It covers the solver library, the trial function with the variables that it reads, the
    user-defined methods and problems that the case names, the arguments and the seed.
    """
    serializer = Serializer()
    function = compute_fingerprint({"trial": experiment.function}, serializer)
    entry_fingerprints: dict[tuple[str, str], Fingerprint] = {}
    keys = []
    for index in range(len(experiment.cases)):
        arguments = compute_fingerprint(experiment.get_arguments(index), serializer)
        code = [function]
        for (category, name), entry in sorted(registry.entries.items()):
            if name in arguments.strings | function.strings:
                if (category, name) not in entry_fingerprints:
                    entry_fingerprints[category, name] = _fingerprint_entry(entry, serializer)
                code.append(entry_fingerprints[category, name])
        parts = [*code, arguments]
        digests = [(part.code_digest, part.data_digest) for part in parts]
        digest = compute_digest(
            compute_library_digest(), digests, int(experiment.seed), experiment.other_seeds
        )
        code_digests = tuple(part.code_digest for part in code)
        has_plain_arguments = arguments.is_transparent and not arguments.has_functions
        is_transparent = has_plain_arguments and all(part.is_transparent for part in code)
        keys.append(CaseKey(digest, code_digests, is_transparent))
    return keys


def _fingerprint_entry(entry: registry.RegistryEntry, serializer: Serializer) -> Fingerprint:
    definition = deserialize(entry.snapshot)[0] if entry.snapshot else entry.definition
    return compute_fingerprint(definition, serializer)
