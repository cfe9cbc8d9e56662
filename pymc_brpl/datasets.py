"""Published studies to try the package on."""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["bcg", "catheters", "meat", "school_calendars", "sleep"]


def _read(name: str) -> pd.DataFrame:
    with (resources.files("pymc_brpl") / "data" / name).open(encoding="utf-8") as file:
        return pd.read_csv(file)


def bcg() -> pd.DataFrame:
    """Give 13 trials of the BCG vaccine against tuberculosis.

    From Colditz et al. 1994, JAMA 271:698, as tabulated in the R package metadat 1.2.

    Returns
    -------
    DataFrame
        ``trial``; the moderators ``year``, ``latitude`` (absolute, in degrees) and ``allocation``;
        the counts ``cases_vaccinated``, ``n_vaccinated``, ``cases_control`` and ``n_control``; and
        the log risk ratio ``log_rr`` with its ``variance``.
    """
    return _read("bcg.csv")


def catheters() -> pd.DataFrame:
    """Give 18 trials of anti-infective central venous catheters against bloodstream infection.

    From Niel-Weise, Stijnen and van den Broek 2007, Intensive Care Med 33:2058, as tabulated in the
    R package metadat 1.2. Infections are rare: six trials have none in the treated arm, and one of
    those has none at all.

    Returns
    -------
    DataFrame
        ``trial``; its ``year``; and the numbers of infections and of patients with the treated
        catheter and with the standard one: ``events_treated``, ``n_treated``, ``events_control``
        and ``n_control``.
    """
    return _read("catheters.csv")


def meat() -> pd.DataFrame:
    """Give 16 estimates of all-cause mortality at high and low consumption of red meat.

    From Larsson and Orsini 2014, Am J Epidemiol 179:282. The numbers were recalled by a model, not
    transcribed from that source, so the rows have no study names. They give 32 of the 33 figures in
    the table of Kyriakou, Kosmidis and Sartori. Consult the source before drawing any conclusion
    about meat.

    Returns
    -------
    DataFrame
        The log risk ratio ``log_rr``, its ``variance``, and ``processed`` (1 for processed meat).
    """
    return _read("meat.csv")


def school_calendars() -> pd.DataFrame:
    """Give 56 studies of modified school calendars, in 11 districts.

    From Konstantopoulos 2011, Res Synth Methods 2:61, as tabulated in the R package metadat 1.2.

    Returns
    -------
    DataFrame
        ``district``; ``school``, numbered within its district; ``year``; and ``yi``, the
        standardised mean difference in achievement, with its variance ``vi``.
    """
    return _read("school_calendars.csv")


def sleep() -> pd.DataFrame:
    """Give the reaction times of 18 people over 10 days of a sleep-restriction study.

    From Belenky et al. 2003, J Sleep Res 12:1, as tabulated in the R package lme4 1.1 (sleepstudy).

    Returns
    -------
    DataFrame
        ``subject``, ``days`` from 0 to 9, and the mean ``reaction`` time in milliseconds.
    """
    return _read("sleep.csv")
