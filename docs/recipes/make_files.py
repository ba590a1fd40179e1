"""Make up the studies of the recipes, and write their files beside this script.

Run it as `python docs/recipes/make_files.py`. No likelihood of the library is used: each study is simulated from its
true event times. The tests compare the recipes' results with the constants here.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import pandas as pd
import pyreadstat

DAYS_IN_A_MONTH = 30.4375
DAYS_IN_A_YEAR = 365.25

# Progression-free survival: the monthly rates under placebo, and the drug's hazard ratios.
RATES = {"0->1": 0.10, "0->2": 0.025, "1->2": 0.09}
DRUG_RATIOS = {"0->1": 0.55, "0->2": 0.8, "1->2": 1.0}

# Screening: the Weibull distribution of a non-smoker's age at onset, and the hazard ratio of smoking.
ONSET_SHAPE = 4.0
ONSET_SCALE = 90.0
SMOKING_RATIO = 1.8
DIAGNOSED = 0.7  # the share of lesions before entry that were already known

# The serosurvey: the yearly force of infection in towns, before and after the age at which it changes.
FORCES = (0.06, 0.02)
AGE_OF_CHANGE = 15
RURAL_RATIO = 1.6
SENSITIVITY = 0.88
SPECIFICITY = 0.96

# The multicentre trial: the sealant's hazard ratio by earlier caries, and the centres' spread on the log scale.
SEALANT_RATIOS = {"No": 0.85, "Yes": 0.45}
CENTRE_SD = 0.4

# The trial with withdrawals: the daily rate of relapse under placebo, and the drug's hazard ratio on study.
RELAPSE_RATE = 1 / 700
RELAPSE_RATIO = 0.6


def after(date: pd.Timestamp, days: float) -> pd.Timestamp:
    return date + pd.Timedelta(days=int(np.ceil(days)))


def cancer_trial(rng: np.random.Generator, n: int = 400) -> tuple[pd.DataFrame, pd.DataFrame]:
    """ADTTE and ADRS of a trial with a scan every eight weeks until progression is seen."""
    data_cut = pd.Timestamp("2024-06-30")
    endpoints = []
    scans = []
    for number in range(n):
        subject = f"ONC-{number + 1:03d}"
        arm = "Drug" if number % 2 else "Placebo"
        start = after(pd.Timestamp("2022-01-01"), rng.uniform(0, 365))
        waits = {
            move: DAYS_IN_A_MONTH * rng.exponential(1 / (rate * (DRUG_RATIOS[move] if arm == "Drug" else 1)))
            for move, rate in RATES.items()
        }
        progression = waits["0->1"] if waits["0->1"] < waits["0->2"] else np.inf
        death = progression + waits["1->2"] if np.isfinite(progression) else waits["0->2"]
        last_contact = min((data_cut - start).days, rng.exponential(3000))
        end = min(death, last_contact)

        last_clear = 0
        found = None
        for week in range(8, 140, 8):
            day = 7 * week + int(rng.integers(-5, 6))
            if day > end:
                break
            if rng.random() < 0.05:
                continue  # a missed scan
            if rng.random() < 0.04:
                response = "NE"
            elif day >= progression:
                response = "PD"
                found = day
            else:
                response = str(rng.choice(["SD", "PR", "CR"], p=[0.6, 0.33, 0.07]))
                last_clear = day
            scans.append((subject, "OVRLRESP", f"WEEK {week}", after(start, day), response))
            if found:
                break

        died = death <= last_contact
        overall = (end, 0, "DEATH") if died else (end, 1, "LAST KNOWN ALIVE")
        if found:
            progression_free = (found, 0, "PROGRESSIVE DISEASE")
        else:
            progression_free = overall if died else (last_clear, 1, "LAST ADEQUATE ASSESSMENT")
        for code, (day, censored, reason) in {"OS": overall, "PFS": progression_free}.items():
            endpoints.append((subject, arm, code, start, after(start, day), np.ceil(day) + 1, censored, reason))

    adtte = pd.DataFrame(
        endpoints, columns=["USUBJID", "TRT01P", "PARAMCD", "STARTDT", "ADT", "AVAL", "CNSR", "EVNTDESC"]
    )
    adrs = pd.DataFrame(scans, columns=["USUBJID", "PARAMCD", "AVISIT", "ADT", "AVALC"])
    for frame, column in [(adtte, "STARTDT"), (adtte, "ADT"), (adrs, "ADT")]:
        frame[column] = frame[column].dt.date
    return adtte, adrs


def screening_register(rng: np.random.Generator, n: int = 2000) -> pd.DataFrame:
    """A row for each screen. People are invited every three years or so, until a lesion is found."""
    rows = []
    for number in range(n):
        smoker = rng.random() < 0.35
        onset = ONSET_SCALE * (rng.exponential() / (SMOKING_RATIO if smoker else 1)) ** (1 / ONSET_SHAPE)
        age = rng.uniform(50, 68)
        if onset < age and rng.random() < DIAGNOSED:
            continue  # already diagnosed, and so never invited
        date = after(pd.Timestamp("2008-01-01"), rng.uniform(0, 4 * DAYS_IN_A_YEAR))
        born = after(date, -age * DAYS_IN_A_YEAR)
        while date < pd.Timestamp("2024-01-01") and age < 80:
            result = "positive" if age >= onset else "negative"
            rows.append((10001 + number, born, "smoker" if smoker else "non-smoker", date, result))
            if result == "positive" or rng.random() < 0.1:
                break
            date = after(date, rng.uniform(2.5, 4) * DAYS_IN_A_YEAR)
            age = (date - born).days / DAYS_IN_A_YEAR
    return pd.DataFrame(rows, columns=["person", "born", "smoking", "screened", "result"])


def serosurvey(rng: np.random.Generator, n: int = 3000) -> pd.DataFrame:
    """The numbers tested and positive, by area and completed year of age."""
    age = rng.uniform(1, 50, n)
    rural = rng.random(n) < 0.5
    exposure = FORCES[0] * np.minimum(age, AGE_OF_CHANGE) + FORCES[1] * np.maximum(age - AGE_OF_CHANGE, 0)
    infected = rng.exponential(size=n) < exposure * np.where(rural, RURAL_RATIO, 1)
    positive = rng.random(n) < np.where(infected, SENSITIVITY, 1 - SPECIFICITY)
    people = pd.DataFrame({"area": np.where(rural, "rural", "urban"), "age": age.astype(int), "positive": positive})
    return people.groupby(["area", "age"])["positive"].agg(tested="size", positive="sum").reset_index()


def dental_trial(rng: np.random.Generator, n: int = 1200, centres: int = 24) -> pd.DataFrame:
    """A row for each child, in SPSS's codes. Teeth are examined about every six months for three years."""
    centre = rng.integers(centres, size=n)
    sealant = rng.random(n) < 0.5
    earlier_caries = rng.random(n) < 0.45
    ratio = np.where(earlier_caries, SEALANT_RATIOS["Yes"], SEALANT_RATIOS["No"])
    log_risk = rng.normal(0, CENTRE_SD, centres)[centre] + 0.6 * earlier_caries + sealant * np.log(ratio)
    onset = 42 * (rng.exponential(size=n) / np.exp(log_risk)) ** (1 / 1.3)

    visits = np.round(6 * np.arange(1, 7) + rng.uniform(-1.5, 1.5, (n, 6)), 1)
    attended = (rng.random((n, 6)) > 0.1) & (visits < 8 + rng.exponential(120, (n, 1)))
    clear = attended & (visits < onset[:, None])
    decayed = attended & (visits >= onset[:, None])
    return pd.DataFrame(
        {
            "child": np.arange(1, n + 1),
            "centre": 101 + centre,
            "arm": 1 + sealant,
            "sex": rng.integers(1, 3, n),
            "age": np.round(rng.uniform(6, 10, n), 1),
            "earlier_caries": earlier_caries.astype(int),
            "months_clear": np.where(clear, visits, 0).max(axis=1),
            "months_found": np.where(decayed, visits, 999).min(axis=1),
        }
    )


def relapse_trial(rng: np.random.Generator, n: int = 600) -> pd.DataFrame:
    """A trial of 96 weeks with a scan about every 12, from which more withdraw under the drug."""
    patients = []
    for number in range(n):
        drug = number % 2
        randomised = after(pd.Timestamp("2021-01-04"), rng.uniform(0, 500))
        scans = 84 * np.arange(1, 9) + np.append(rng.integers(-7, 8, 7), 0)
        withdraws = np.ceil(rng.exponential(1800 if drug else 3000))
        relapse = rng.exponential(1 / (RELAPSE_RATE * RELAPSE_RATIO**drug))
        if relapse > withdraws:
            relapse = withdraws + rng.exponential(1 / RELAPSE_RATE)
        attended = scans[scans <= withdraws]
        found = attended[attended >= relapse]
        patients.append(
            {
                "patient": number + 1,
                "arm": "Treated" if drug else "Control",
                "randomised": randomised,
                "last_clear": after(randomised, attended[attended < relapse].max(initial=0)),
                "relapse_found": after(randomised, found[0]) if len(found) else pd.NaT,
                "withdrew": after(randomised, withdraws) if not len(found) and withdraws < scans[-1] else pd.NaT,
                "planned_end": after(randomised, scans[-1]),
            }
        )
    return pd.DataFrame(patients)


def write_files(folder: Path) -> None:
    adtte, adrs = cancer_trial(np.random.default_rng(1))
    pyreadstat.write_xport(adtte, folder / "adtte.xpt", table_name="ADTTE", file_format_version=5)
    pyreadstat.write_xport(adrs, folder / "adrs.xpt", table_name="ADRS", file_format_version=5)
    screening_register(np.random.default_rng(1)).to_excel(folder / "screens.xlsx", index=False)
    serosurvey(np.random.default_rng(1)).to_csv(folder / "serosurvey.csv", sep=";", index=False)
    relapse_trial(np.random.default_rng(1)).to_csv(folder / "relapse.csv", index=False)
    pyreadstat.write_sav(
        dental_trial(np.random.default_rng(1)),
        folder / "sealants.sav",
        variable_value_labels={
            "arm": {1: "Varnish", 2: "Sealant"},
            "sex": {1: "Girl", 2: "Boy"},
            "earlier_caries": {0: "No", 1: "Yes"},
        },
        missing_ranges={"months_found": [999]},
        row_compress=True,
    )


if __name__ == "__main__":
    write_files(Path(__file__).parent)
