"""What each move of the exact sampler earns: ESS per CPU second with it left out.

Each figure is a geometric mean over datasets, of the worst quantity's bulk ESS in a run of the
default length without doubling. Differences under about 25% are noise.
"""

import time

import numpy as np
import pandas as pd
import torch

import tvsarma_torch as tv
from tvsarma_torch.ops.jumps import LIFT, SLIDE
from tvsarma_torch.ops.polynomials import constrain
from tvsarma_torch.ops.statistics import rhat_and_ess
from tvsarma_torch.samplers import RUNS, ExactSampler, Run, Spec, lane_keys, prepare

from .common import Record, Study, make_parser
from .designs import DESIGNS

LEFT_OUT = ("nothing", "holds", "shears", "shifts", "births", "growths", "slides", "lifts", "all")


def _leave_out(sampler: ExactSampler, move: str) -> None:
    dropped = {"slides": [SLIDE], "lifts": [LIFT], "all": [SLIDE, LIFT]}.get(move, [])
    sampler.moves = tuple(m for m in sampler.moves if m[0] not in dropped)
    if move == "all":
        sampler.hyperpriors = ()
    elif not dropped and move != "nothing":
        sampler.rounds = [
            tuple((prior, plan._replace(**{move: 0})) for prior, plan in own)
            for own in sampler.rounds
        ]


def run(spec: Spec, y: torch.Tensor, move: str, length: Run) -> Record:
    lane = torch.arange(4 * len(y))
    sampler = ExactSampler(prepare(spec, y).take(lane // 4))
    _leave_out(sampler, move)
    state, kept = sampler.init(lane_keys(0, lane // 4, lane % 4)), []
    sampler.step(state)
    began = time.process_time()
    for sweep in range(1 - length.warmup, length.draws * length.thin + 1):
        state, _ = sampler.step(state, length.warmup)
        if sweep > 0 and sweep % length.thin == 0:
            draw = sampler.draw(state)
            paths = constrain(draw["theta"], spec.structure).flatten(1)
            kept.append(torch.cat([draw["mu"], draw["kappa"], draw["sigma"], paths], 1))
    seconds = (time.process_time() - began) / len(y)
    draws = torch.stack(kept, 1).unflatten(0, (-1, 4))
    return {"rate": torch.stack([rhat_and_ess(own)[1] for own in draws]).numpy() / seconds}


def main(argv: list[str] | None = None) -> None:
    study = Study(make_parser("moves", __doc__, samplers=False).parse_args(argv))
    count, length = (1, Run(3, 8, 1, 0)) if study.quick else (6, RUNS["exact"])
    data = {
        DESIGNS[name].title: (Spec(DESIGNS[name].structure), DESIGNS[name].simulate(count)[0])
        for name in ("exp1", "exp2")
    }
    eia = np.log(tv.datasets.load_eia().to_numpy().T[3::20][: 2 * count])
    data["EIA, airline"] = tv.TVSARMA((0, 1, 1), (0, 1, 1, 12)).spec, torch.from_numpy(eia)
    table: dict[str, dict[tuple[str, str], float]] = {move: {} for move in LEFT_OUT}
    for i, (title, (spec, y)) in enumerate(data.items()):
        for move in LEFT_OUT:
            job = spec, y, move, length
            rate = study.kept(f"{i}-{move}", length, y, lambda job=job: run(*job))["rate"]
            for part, own in (("paths", rate[:, 5:]), ("μ, κ, σ", rate[:, :5])):
                table[move][title, part] = np.exp(np.log(own.min(1)).mean())
    study.table("moves", "Worst ESS per CPU second, by the move left out", pd.DataFrame(table).T)
    study.finish()


if __name__ == "__main__":
    main()
