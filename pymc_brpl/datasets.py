"""Load published data on which to try the package.

Each function returns a new DataFrame, which you are free to change.

Examples
--------
>>> import pymc_brpl as brpl
>>> brpl.datasets.bcg().shape
(13, 10)
"""

from __future__ import annotations

from importlib import resources

import pandas as pd

__all__ = ["bcg", "catheters", "diabetes", "meat", "school_calendars", "sleep", "smoking"]


def _read(name: str) -> pd.DataFrame:
    with (resources.files("pymc_brpl") / "data" / name).open(encoding="utf-8") as file:
        return pd.read_csv(file)


def bcg() -> pd.DataFrame:
    """Load 13 trials of the BCG vaccine against tuberculosis.

    The numbers are those of Colditz and others, as tabulated in the R package metadat 1.2.

    Returns
    -------
    pandas.DataFrame
        A row for each trial.

        - ``trial``: the name of the trial.
        - ``year``: its year of publication.
        - ``latitude``: its distance from the equator, in degrees.
        - ``allocation``: the way in which participants were assigned to the arms.
        - ``cases_vaccinated``, ``n_vaccinated``: the cases of tuberculosis in the vaccinated arm,
          and the size of that arm.
        - ``cases_control``, ``n_control``: the same two numbers for the control arm.
        - ``log_rr``, ``variance``: the log risk ratio, and its sampling variance.

    References
    ----------
    Colditz GA and others (1994). Efficacy of BCG vaccine in the prevention of tuberculosis:
    meta-analysis of the published literature. JAMA 271:698–702.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.bcg()[["trial", "latitude", "log_rr", "variance"]].head(3).round(3)
                       trial  latitude  log_rr  variance
    0           Aronson 1948        44  -0.889     0.326
    1  Ferguson & Simes 1949        55  -1.585     0.195
    2   Rosenthal et al 1960        42  -1.348     0.415
    """
    return _read("bcg.csv")


def catheters() -> pd.DataFrame:
    """Load 18 trials of anti-infective central venous catheters against bloodstream infection.

    The numbers are those of Niel-Weise and others, as tabulated in the R package metadat 1.2.
    Infections are rare. Six trials have no infection in the treated arm, and one of those six has
    no infection in the control arm either.

    Returns
    -------
    pandas.DataFrame
        A row for each trial.

        - ``trial``: the name of the trial.
        - ``year``: its year of publication.
        - ``events_treated``, ``n_treated``: the numbers of infections and of patients with the
          anti-infective catheter.
        - ``events_control``, ``n_control``: the same two numbers with the standard catheter.

    References
    ----------
    Niel-Weise BS, Stijnen T, van den Broek PJ (2007). Anti-infective-treated central venous
    catheters: a systematic review of randomized controlled trials. Intensive Care Med
    33:2058–2068.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.catheters().drop(columns="year").head(3)
             trial  events_treated  n_treated  events_control  n_control
    0    Bach 1996               0        116               3        117
    1  George 1997               1         44               3         35
    2    Maki 1997               2        208               9        195
    """
    return _read("catheters.csv")


def diabetes() -> pd.DataFrame:
    """Load a network of 26 trials of glucose-lowering drugs in type 2 diabetes.

    The numbers are those of Senn and others, as tabulated in the R package metadat 1.4. The trials
    have ten treatments, which are eight added drugs, placebo, and sulfonylurea alone. One trial has
    three arms.

    Returns
    -------
    pandas.DataFrame
        A row for each arm.

        - ``study``: the name of the trial.
        - ``treatment``: the arm's treatment.
        - ``mean``: the mean change in HbA1c, in percentage points. A few trials give the final
          value instead. Lower values are better.
        - ``sd``, ``n``: the standard deviation of that outcome, and the size of the arm.

    References
    ----------
    Senn S, Gavini F, Magrez D, Scheen A (2013). Issues in performing a network meta-analysis. Stat
    Methods Med Res 22:169–189.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.diabetes().head(4)
                study  treatment  mean     sd    n
    0  De Fronzo 1995  metformin -1.70  1.459  213
    1  De Fronzo 1995    placebo  0.20  1.446  209
    2      Lewin 2007  metformin -0.74  1.106  431
    3      Lewin 2007    placebo  0.08  1.004  144
    """
    return _read("diabetes.csv")


def meat() -> pd.DataFrame:
    """Load 16 estimates of all-cause mortality at high against low consumption of red meat.

    **These numbers were recalled by a language model (an AI system), and were not copied from the
    publication** of Larsson and Orsini. That is why the rows have no study names. The numbers
    reproduce 32 of the 33 figures in the table that Kyriakou, Kosmidis and Sartori give for these
    data. Consult the publication before you draw any conclusion about meat.

    Returns
    -------
    pandas.DataFrame
        A row for each estimate.

        - ``log_rr``, ``variance``: the log risk ratio, and its sampling variance.
        - ``processed``: 1 for processed meat, and 0 for unprocessed meat.

    References
    ----------
    Larsson SC, Orsini N (2014). Red meat and processed meat consumption and all-cause mortality: a
    meta-analysis. Am J Epidemiol 179:282–289.

    Kyriakou S, Kosmidis I, Sartori N (2019). Median bias reduction in random-effects meta-analysis
    and meta-regression. Stat Methods Med Res 28(6):1622–1636. doi:10.1177/0962280218771717.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.meat().head(3).round(4)
       log_rr  variance  processed
    0 -0.3425    0.0172          0
    1  0.2546    0.0013          0
    2  0.1740    0.0007          0
    """
    return _read("meat.csv")


def school_calendars() -> pd.DataFrame:
    """Load 56 studies of modified school calendars, from 11 school districts.

    The numbers are those of Konstantopoulos, as tabulated in the R package metadat 1.2.

    Returns
    -------
    pandas.DataFrame
        A row for each study.

        - ``district``: the number of the district.
        - ``school``: the number of the school within its district.
        - ``year``: the year of the study.
        - ``yi``, ``vi``: the standardised mean difference in achievement, and its sampling
          variance.

    References
    ----------
    Konstantopoulos S (2011). Fixed effects and variance components estimation in three-level
    meta-analysis. Res Synth Methods 2:61–76.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.school_calendars().head(3)
       district  school  year    yi     vi
    0        11       1  1976 -0.18  0.118
    1        11       2  1976 -0.22  0.118
    2        11       3  1976  0.23  0.144
    """
    return _read("school_calendars.csv")


def sleep() -> pd.DataFrame:
    """Load the reaction times of 18 people over 10 days of a study of sleep restriction.

    The numbers are those of Belenky and others, as tabulated in the R package lme4 1.1 under the
    name sleepstudy. They are raw measurements for a mixed model, and not effect sizes.

    Returns
    -------
    pandas.DataFrame
        A row for each person and day.

        - ``subject``: the number of the person.
        - ``days``: the day of the study, from 0 to 9.
        - ``reaction``: the person's mean reaction time on that day, in milliseconds.

    References
    ----------
    Belenky G and others (2003). Patterns of performance degradation and restoration during sleep
    restriction and subsequent recovery: a sleep dose-response study. J Sleep Res 12:1–12.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.sleep().head(3)
       subject  days  reaction
    0      308     0  249.5600
    1      308     1  258.7047
    2      308     2  250.8006
    """
    return _read("sleep.csv")


def smoking() -> pd.DataFrame:
    """Load a network of 24 trials of counselling to help people stop smoking.

    The numbers are those of Hasselblad, as tabulated in the R package metadat 1.4. Two trials have
    three arms, and two have an arm in which nobody stopped.

    Returns
    -------
    pandas.DataFrame
        A row for each arm.

        - ``study``: the name of the trial.
        - ``treatment``: "no contact", "self-help", "individual counselling" or "group counselling".
        - ``events``, ``n``: the number of people who stopped smoking, and the size of the arm.

    References
    ----------
    Hasselblad V (1998). Meta-analysis of multitreatment studies. Med Decis Making 18:37–43.

    Examples
    --------
    >>> import pymc_brpl as brpl
    >>> brpl.datasets.smoking().head(5)
                      study               treatment  events    n
    0      Reid et al. 1974              no contact      75  731
    1      Reid et al. 1974  individual counselling     363  714
    2  Cottraux et al. 1983              no contact       9  140
    3  Cottraux et al. 1983  individual counselling      23  140
    4  Cottraux et al. 1983       group counselling      10  138
    """
    return _read("smoking.csv")
