"""The stages from a model and a kernel to a steady state.

bind       CompiledModel  ->  System       compiled.py
pose       System         ->  Problem      assembly/problem.py, spectra/, baths/
    choose     threshold  ->  KeptSpace    truncation/thresholds.py, horizon.py
    assemble   KeptSpace  ->  Generator    assembly/
    solve      Generator  ->  Solution     linear/
    estimate   Solution   ->  Estimate     estimation/
    grow       Outcome    ->  threshold    stopping.py
report     Outcome        ->  SteadyState  analysis/, state.py

The indented ones repeat until the stopping rule is met: that is ERMEA. Each stage returns a value.
"""

from __future__ import annotations

import logging
from dataclasses import replace
from typing import Unpack

from ermea.runtime.analysis.diagnostics import doubts_about
from ermea.runtime.assembly.assemble import assemble
from ermea.runtime.assembly.problem import pose, with_fewer_sectors
from ermea.runtime.assembly.threads import threads_for
from ermea.runtime.compiled import CompiledModel, ModelLike, model_of
from ermea.runtime.equation_values import bound_system, naming_zeros
from ermea.runtime.errors import ConvergenceError, TooLargeError, warn
from ermea.runtime.estimation.estimate import estimate_error
from ermea.runtime.kernel import Kernel
from ermea.runtime.linear.steady import find_steady_state
from ermea.runtime.options import Options, SolveOptions
from ermea.runtime.outcome import Outcome
from ermea.runtime.parameters import Params
from ermea.runtime.separation.ranks import starting_rank
from ermea.runtime.separation.tables import InseparableError
from ermea.runtime.state import SteadyState
from ermea.runtime.stopping import Rule, stopping_rule
from ermea.runtime.truncation.horizon import look_beyond
from ermea.runtime.truncation.thresholds import choose_space

_log = logging.getLogger(__name__)


def solve(
    kernel: Kernel, model: ModelLike, params: Params | None = None, **options: Unpack[SolveOptions]
) -> SteadyState:
    """The entry point of a generated module."""
    state = solve_quietly(kernel, model_of(model), params, Options.from_keywords(**options))
    warn(state.warnings)
    return state


def solve_quietly(
    kernel: Kernel, model: CompiledModel, params: Params | None, options: Options
) -> SteadyState:
    """Solve, and leave the warnings on the state."""
    system = bound_system(model, kernel, params)
    problem = with_fewer_sectors(pose(kernel, system, options))
    with problem.ranking.spectrum.exclusive(), naming_zeros(kernel, system):
        if problem.cotunnelling:
            from ermea.runtime.cotunnelling.solve import solve_with_cotunnelling

            rule = stopping_rule(problem)
            outcome = solve_with_cotunnelling(problem, options.tolerance)
        else:
            rule = stopping_rule(starting_rank(problem))
            outcome = converge(rule)
        with threads_for(outcome.space):
            doubts = doubts_about(outcome)
            outcome, missed = rule.conclude(outcome)
            state = SteadyState(model, system, outcome, (*missed, *doubts))
    _log.info("report: error %.2g, %d warnings", outcome.error, len(state.warnings))
    return state


def converge(rule: Rule) -> Outcome:
    """Raise the threshold, and any separation's rank, until the rule is met or met no better."""
    threshold, last = rule.start, None
    verdict: Outcome | float | None
    while True:
        threshold = min(threshold, rule.problem.virtual_threshold)
        try:
            last = _one_pass(rule, threshold, last)
            if isinstance(verdict := rule.judge(last), Outcome):
                last = verdict = verdict.with_coefficients()
        except InseparableError:
            rule = replace(rule, problem=rule.problem.separated(None))
            last = last and last.without_horizon()
            continue
        except TooLargeError as error:
            if last is None:
                raise
            return replace(last, stopped_by=f"The next step is too large: {error}")
        except ConvergenceError:
            if (verdict := rule.after_failure(threshold)) is None:
                raise
        else:
            if (finer := rule.refined(last)) is not None:
                rule, last, verdict = finer, last.without_horizon(), None
                continue
        if isinstance(verdict, Outcome):
            return verdict
        _log.info("grow: from the threshold %.6g to %.6g", threshold, verdict)
        threshold = verdict


def _one_pass(rule: Rule, threshold: float, last: Outcome | None) -> Outcome:
    problem, horizon = rule.problem, None
    space = choose_space(problem, threshold)
    with threads_for(space):
        if rule.needs_estimate and not space.is_whole:
            horizon = look_beyond(problem, threshold, last.horizon if last else None)
        larger = horizon.equation if horizon else None
        generator = assemble(problem, space, larger.generator if larger else None)
        guess = last.guess_on(space) if last else None
        solution = find_steady_state(generator, rule.linear_rtol, guess, larger)
    _log.info("solve: the leak is %.2g", abs(solution.eigenvalue))
    outcome = Outcome(problem, threshold, solution, last.history if last else ())
    if not rule.needs_estimate:
        return outcome
    estimate = estimate_error(problem, threshold, solution, horizon)
    outcome = replace(outcome, estimate=estimate)
    # The other errors are dear to find, and only matter once the truncation does not.
    if estimate.truncation > problem.options.tolerance:
        return outcome
    return outcome.with_coefficients().with_rounding()
