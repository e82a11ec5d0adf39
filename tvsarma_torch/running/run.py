"""From a panel to its result: screen, plan, sample, and return to the panel's own times."""

from collections.abc import Callable
from dataclasses import replace

from ..inputs.screening import NothingToFit, is_plain, screen, screen_noise
from ..inputs.steps import on_steps, periods_of
from ..posterior.empty import without_draws
from ..posterior.result import Result
from ..samplers import Start
from ..storage.migrations import with_first_presample
from .checkpoint import plan_version
from .chunk import Continuation
from .driver import Execution, sample
from .plan import check_room, plan_chunks
from .times import on_times


class OnlyPlain(ValueError):
    """No series can be fitted, but ``result`` gives some of them a plain forecast."""

    result: Result


def run_fit(
    task: Result, execution: Execution, start: Start | None = None, old: Result | None = None
) -> Result:
    """Sample the task's panel: from where the chains of ``old`` stopped, or else afresh."""
    version = plan_version(execution.checkpoint)
    task = with_first_presample(task) if version == 1 else task
    spec, settings, panel = task.spec, task.settings, task.panel
    stepped = on_steps(panel, periods_of(spec), settings.sampler)
    moved = stepped is not panel
    try:
        stepped = screen(stepped, spec, task.transform, settings.sampler)
        check_room(spec, settings, stepped, moved, version)
        stepped = screen_noise(stepped, spec, task.transform)
    except NothingToFit as error:
        if not any(map(is_plain, error.panel.faults.values())):
            raise
        refusal = OnlyPlain(f"{error}. An automatic fit gives a plain forecast instead")
        refusal.result = without_draws(task, error.panel.faults)
        raise refusal from None
    groups = None if old is None else [last.rows for last in old.states]
    chunks = plan_chunks(spec, settings, stepped, groups, moved, version)
    first_lengths = stepped.lengths if old is None else old.first_lengths
    task = replace(task, panel=stepped, first_lengths=first_lengths)
    result = sample(task, chunks, execution, start, None if old is None else _continuation(old))
    return on_times(result, replace(panel, faults=stepped.faults)) if moved else result


def _continuation(old: Result) -> Callable[[list[int]], Continuation]:
    lengths = on_steps(old.panel, periods_of(old.spec)).lengths
    return lambda rows: Continuation(old.last_state(rows), lengths[rows], old.first_lengths[rows])
