"""What a Network prints."""

from __future__ import annotations

from pymc_brpl._common.wording import some_studies
from pymc_brpl._network import designs
from pymc_brpl._network.fitted import Fitted
from pymc_brpl._report import display


def report(fitted: Fitted, reference: int) -> display.Report:
    """Describe a network, with what was left out and what cannot be assessed."""
    evidence = fitted.evidence
    summary, cautions = fitted.summary(reference, fitted.method())
    tau2 = fitted.fixed_tau2
    method = "Fixed-tau2" if tau2 else "Common-effect"
    if tau2 is None:
        method = display.METHOD_NAMES[fitted.penalty]
    counts = [
        _count(len(evidence.studies), "study", "studies"),
        _count(len(evidence.treatments), "treatment", "treatments"),
        _count(len(evidence.designs), "design", "designs"),
    ]
    effects = evidence.measure or evidence.effect_name
    title = f"{method} network meta-analysis of {effects} ({', '.join(counts)})"
    notes = [
        f'Each treatment is compared with "{evidence.treatments[reference]}".',
        "95% profile intervals; likelihood-ratio p-values against 0 (no effect, no heterogeneity).",
    ]
    if tau2 is None:
        notes += display.simple_notes(fitted.analysis)
    else:
        notes.append(f"tau2 is fixed at {tau2:g}.")
    if repeating := [each.label for each in evidence.studies if len(each.design) < len(each.arms)]:
        notes.append(
            f"One treatment is in two arms or more of {some_studies(repeating, 20)}. They "
            "are fitted as separate arms, and each such study is counted once."
        )
    if len(evidence.treatments) > 2 and (why := designs.why_untestable(fitted)):
        notes.append(why)
    table = display.as_text(summary.rename(index=str))
    return display.Report(title, table, [*notes, *cautions, *evidence.notes])


def _count(count: int, one: str, several: str) -> str:
    return f"{count:,} {one if count == 1 else several}"
