"""The report of a forecast."""

import math

from fastsiren.results.page import Page
from fastsiren.studies.forecast_figures import draw_outlook, draw_precision
from fastsiren.studies.outlook import TARGETS
from fastsiren.studies.reporting import (
    Cell,
    analysis_label,
    closing,
    number,
    render_all,
    signed,
    table,
    with_error,
)
from fastsiren.studies.study import Row, Study


def lead(study: Study) -> tuple[str, str]:
    """The headline, and the paragraph under it."""
    rows = study.rows()
    measured = [row for row in rows if math.isfinite(row["precision_percent"])]
    row = min(measured, key=lambda each: each["precision_percent"], default=rows[0])
    run = f"{number(row['years'])} years"
    if not measured:
        headline = f"In {run}, most likely no measurement of H₀"
    else:
        headline = f"H₀ to {number(row['precision_percent'])} % in {run}"
        headline += ", at best" if len(rows) > 1 else ""
    which = (
        f"That is for {row['scenario']}, one of {len(rows)} scenarios. " if len(rows) > 1 else ""
    )
    bias = signed(row["uncorrected_bias_percent"], row["uncorrected_bias_error"])
    sentences = [
        f"{which}At {row['merger_rate']:g} mergers per Gpc³ and year, expect "
        f"{number(row['detections'], 3)} detections and {number(row['counterparts'], 3)} "
        "counterparts."
    ]
    if math.isfinite(row["years_to_1_percent"]):
        sentences.append(
            f"The precision reaches 2 % after {number(row['years_to_2_percent'])} years, and 1 % "
            f"after {number(row['years_to_1_percent'])}."
        )
    if math.isfinite(row["years_to_bias"]):
        sentences.append(
            f"Without the correction H₀ would be off by {bias} %, which passes the statistical "
            f"error after {number(row['years_to_bias'])} years."
        )
    elif math.isfinite(row["uncorrected_bias_error"]):
        sentences.append(f"Its bias without the correction, {bias} %, cannot be told from zero.")
    sooner = [each for each in rows if math.isfinite(each["years_to_bias"])]
    if (first := min(sooner, key=lambda each: each["years_to_bias"], default=row)) is not row:
        sentences.append(
            f"The bias passes the statistical error soonest for {first['scenario']}: after "
            f"{number(first['years_to_bias'])} years."
        )
    return headline, " ".join(sentences)


def forecast_files(study: Study) -> tuple[str, dict[str, bytes]]:
    figures = render_all(study, {"outlook": draw_outlook, "precision": draw_precision})
    rows = study.rows()
    page = Page("fastsiren: forecast")
    headline, paragraph = lead(study)
    page.headline(headline)
    page.paragraph(paragraph)
    page.warnings(study.warnings)
    page.figure(
        figures["outlook.png"],
        "The run at a glance. Biases are measured from an analysis of the same catalogues that "
        "knows the true shape of the reach, and the bars are standard errors.",
    )

    page.heading("The run")
    cells: dict[str, Cell] = {"Years": "years", "Detections": "detections"}
    cells |= {"Counterparts": "counterparts", "With a redshift": "redshifts"}
    cells |= {"Chance of none [%]": "no_redshift_percent", "Precision [%]": _precision}
    table(page, rows, cells, detections=1, counterparts=1, redshifts=1, no_redshift_percent=0)
    page.paragraph(
        "The precision is half the 68 % interval of H₀: its median over catalogues with the "
        "expected number of detections, and in brackets the range of the middle 68 %. A catalogue "
        "that gives no measurement ranks as the worst, and a dash stands for that."
    )

    page.heading("Precision and bias")
    page.figure(
        figures["precision.png"],
        "The median precision against the number of detections, with the middle 68 % of the "
        "catalogues. The bias passes the statistical error where the two lines cross.",
    )
    cells = {f"Years to {target} %": _years(f"to_{target}_percent") for target in TARGETS}
    cells |= {"Bias if uncorrected [%]": with_error("uncorrected_bias")}
    cells |= {"Years to error = bias": _years("to_bias")}
    cells |= {"Bias if corrected [%]": with_error("corrected_bias")}
    cells["Power of N"] = lambda row: signed(row["slope"], row["slope_error"])
    table(page, rows, cells)
    page.paragraph(
        "A star marks a time beyond the largest catalogue, which assumes 1/√N. Where the bias is "
        "within two standard errors of zero, only a lower limit on its time is given. No other "
        "systematic error is included."
    )
    cells = {"Analysis": analysis_label, "Detections": "events", "Redshifts": "found"}
    cells |= {"Precision [%]": _precision, "H₀ − truth [%]": with_error("bias")}
    cells |= {"Not converged": "unconverged", "Failed": "failed", "No redshift": "no_redshift"}
    table(page, study.rows("precision"), cells, found=1)

    page.heading("Check of the counts")
    page.paragraph(
        "Detections are the merger rate times the time and the sensitive volume, which is an "
        "integral of the chance of detection. The share of simulated mergers that were detected "
        "measures the same volume."
    )
    cells = {"Sensitive volume [Gpc³]": "sensitive_volume", "Simulated": "simulated_volume"}
    networks = {(row["sensitive_volume"], row["simulated_volume"]): row for row in reversed(rows)}
    shown = [*reversed(networks.values())] if len(networks) > 1 else [rows[0] | {"scenario": ""}]
    table(page, shown, cells | {"Its error": "simulated_volume_error"})
    return closing(page, study, "forecast"), figures


def _precision(row: Row) -> str:
    low, median, high = (number(row[f"precision_{end}"]) for end in ("lower", "percent", "upper"))
    return f"{median} ({low} to {high})".replace(" ", "\N{NO-BREAK SPACE}")


def _years(name: str) -> Cell:
    def text(row: Row) -> str:
        is_limit = math.isnan(row[f"years_{name}"]) and f"years_{name}_at_least" in row
        key = f"{name}_at_least" if is_limit else name
        if math.isnan(years := row[f"years_{key}"]):
            return "–"
        star = "*" if row[f"events_{key}"] > row["largest_size"] else ""
        return f"{'over ' if is_limit else ''}{number(years)}{star}"

    return text
