"""A sampler for D-Wave's dimod, whose samples come with a proven bound on the energy."""

from numbers import Integral
from typing import Any

import numpy as np

from graphsync.errors import InputError
from graphsync.problems.cuts import solve_qubo
from graphsync.runtime.options import RULES, is_number

try:
    import dimod
except ImportError as error:
    raise ImportError('graphsync.dimod needs dimod: pip install "graphsync[dimod]"') from error

__all__ = ["Sampler"]

PARAMETERS = "num_reads", "initial_states", "effort", "exact", "samples"


class Sampler(dimod.Sampler):
    """Solves binary quadratic models with `graphsync.solve_qubo`.

    Example:
        >>> samples = Sampler().sample_ising({"a": 1}, {("a", "b"): 2}, num_reads=2)
        >>> float(samples.first.energy), samples.info["optimal"], len(samples)
        (-3.0, True, 2)
    """

    @property
    def parameters(self) -> dict[str, list[str]]:
        return {name: [] for name in (*PARAMETERS, *RULES) if name != "comm"}

    @property
    def properties(self) -> dict[str, Any]:
        return {}

    def sample(
        self,
        bqm: dimod.BinaryQuadraticModel,
        *,
        num_reads: int | None = None,
        initial_states: Any = None,
        **parameters: Any,
    ) -> dimod.SampleSet:
        """Search for the least energy of a model.

        Args:
            bqm: The model, with binary or spin variables.
            num_reads: The most samples to return; one by default. They are distinct.
            initial_states: Samples in any form that dimod accepts. The search starts from the best
                of them, and never returns a worse answer.
            **parameters: `effort`, `exact`, and the common options such as `time_limit` and `seed`.
                Any other is ignored, with dimod's warning.

        Returns:
            The samples, the best first. Their `info` has "bound", "gap" and "optimal".
        """
        if not isinstance(bqm, dimod.BinaryQuadraticModel):
            raise InputError(
                f"a {type(bqm).__name__} is not a model of binary or spin variables alone. Pass a "
                "BinaryQuadraticModel; dimod.cqm_to_bqm makes one from integers and constraints."
            )
        if num_reads is not None and not (is_number(num_reads, Integral) and num_reads >= 1):
            raise InputError(f"num_reads={num_reads!r} is out of range: give a whole number from 1")
        options = self.remove_unknown_kwargs(**parameters)
        for dimod_name, value, our_name in (
            ("num_reads", num_reads, "samples"),
            ("initial_states", _as_sample_set(initial_states, bqm), "init"),
        ):
            if value is None:
                continue
            if options.get(our_name) is not None:
                raise InputError(
                    f"{dimod_name} and {our_name} mean the same. Give only one of them."
                )
            options[our_name] = value
        result = solve_qubo(bqm, **options)
        rows = np.asarray(result.samples, np.int8)
        info = {"bound": result.bound, "gap": result.gap, "optimal": result.optimal}
        return dimod.SampleSet.from_samples(
            (rows, list(result.nodes)), bqm.vartype, result.sample_values, info=info
        )


def _as_sample_set(states: Any, bqm: dimod.BinaryQuadraticModel) -> dimod.SampleSet | None:
    """Convert initial states, which dimod allows to be binary for a spin model and vice versa."""
    if states is None:
        return None
    if isinstance(states, dimod.SampleSet):
        return states if len(states) else None
    try:
        rows, variables = dimod.as_samples(states)
        vartype = dimod.sampleset.infer_vartype((rows, variables)) or bqm.vartype
    except (TypeError, ValueError) as error:
        raise InputError(f"initial_states are not binary or spin samples: {error}") from None
    if not rows.size:
        return None
    return dimod.SampleSet.from_samples((rows, variables), vartype, np.zeros(len(rows)))
