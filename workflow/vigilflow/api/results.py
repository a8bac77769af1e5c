"""What a comparison gives: its tables, a figure, and the report."""

import json
import os
from collections.abc import Callable, Mapping, Sequence
from html import escape
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

import pandas as pd

from vigilflow.config import Options
from vigilflow.core.errors import InputError
from vigilflow.core.files import atomic_output
from vigilflow.datasets import caveats_of
from vigilflow.evaluation import columns
from vigilflow.evaluation.leaderboard import leaderboard
from vigilflow.evaluation.ranking import rankings
from vigilflow.evaluation.scoring import recording_scores
from vigilflow.io.store import read_named, read_tables, typed, write_table
from vigilflow.report.advice import advice, choice_of, top_of
from vigilflow.report.comparison import of_dataset, ranking_table
from vigilflow.resolving import leaderboard_settings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Earlier releases did not write these tables.
_ADDED = ("meta_analysis", "variant_tests", "recording_scores", "published")
_CONFIG, _REPORT = "config.resolved.json", "report.html"


class Results:
    """The workflow's tables, as DataFrames. docs/outputs.md explains their columns.

    `vigilflow.compare` and `vigilflow.load_results` make one. Its tables are `leaderboard`,
    `predictions`, `paired_tests`, `meta_analysis`, `variant_tests`, `published`, `mean_ranks`,
    `subject_scores`, `recording_scores`, `scores`, `folds`, `fit_times`, `subject_notes` and
    `quality`. A run of studies alone has only the last. `studies` has their tables, as in
    `results.studies["thesis"]["claims"]`, and `config` is the complete config.

    Example:
        >>> results.advised
        >>> results.leaderboard.query("metric == 'balanced_accuracy' and not pooled")
        >>> results.plot()
        >>> results.report("report.html")
    """

    #: A row for each detector, metric and way of averaging.
    leaderboard: pd.DataFrame
    #: A row for each test epoch and detector.
    predictions: pd.DataFrame
    #: A row for each pair of detectors.
    paired_tests: pd.DataFrame
    #: The same pairs across data sets.
    meta_analysis: pd.DataFrame
    #: Each detector against itself, on two data sets of the same people.
    variant_tests: pd.DataFrame
    mean_ranks: pd.DataFrame
    subject_scores: pd.DataFrame
    recording_scores: pd.DataFrame
    #: Our scores in a paper's measures, beside its own.
    published: pd.DataFrame
    #: The scores of every grid point, and not only of the chosen ones.
    scores: pd.DataFrame
    folds: pd.DataFrame
    fit_times: pd.DataFrame
    #: Why a subject has fewer scores than the others.
    subject_notes: pd.DataFrame
    #: What the cleaning marked in each channel.
    quality: pd.DataFrame

    def __init__(
        self,
        config: Options,
        tables: Mapping[str, pd.DataFrame],
        overview: list[Options],
        references: Mapping[str, Sequence[pd.DataFrame]],
        warnings: Sequence[str] = (),
        studies: Mapping[str, dict[str, pd.DataFrame]] | None = None,
        page: Path | None = None,
        explain: Callable[..., pd.DataFrame] | None = None,
    ) -> None:
        #: The complete config.
        self.config = config
        #: Each study's tables, by their names.
        self.studies = dict(studies or {})
        self._overview, self._references, self._warnings = overview, references, warnings
        self._tables, self._page, self._explain = dict(tables), page, explain
        vars(self).update(tables)

    @property
    def advised(self) -> str | None:
        """The detector that the report advises, or None if none beats both chance and the clock."""
        choice = choice_of(self._tables) if "leaderboard" in self._tables else None
        return choice.detector if choice and choice.is_advised else None

    def plot(self) -> "Figure":
        """Each detector's primary metric, with its 95% interval and a dot for each subject."""
        import matplotlib.pyplot as plt

        from vigilflow.report.figures import leaderboard_figure
        from vigilflow.report.gallery import styled

        board = self._tables.get("leaderboard")
        ranked = [] if board is None else [own for own in rankings(board) if own.scored]
        if not ranked:
            raise InputError("These results have no score to plot. See their report.")
        with styled():
            figure = leaderboard_figure(ranked, self.subject_scores, self.predictions, plt.figure)
            titles = ", ".join(dict.fromkeys(ranking.dataset_title for ranking in ranked))
            figure.suptitle(titles, x=0.01, ha="left", fontweight="bold")
        return figure

    def report(self, path: str | os.PathLike[str] = _REPORT) -> Path:
        """Write one HTML file that opens offline. Loaded results give their run's own report."""
        path = Path(path).expanduser()
        if path.is_dir() or path.suffix.lower() not in (".html", ".htm"):
            raise InputError(f"{path} is no name for a report. Name a file that ends in .html.")
        stored = self._page
        page = stored.read_bytes() if stored and stored.exists() else self._rendered().encode()
        with atomic_output(path) as partial:
            partial.write_bytes(page)
        return path

    def save(self, folder: str | os.PathLike[str]) -> Path:
        """Write the tables and the report into a new folder, which `load_results` opens."""
        folder = Path(folder).expanduser()
        if folder.exists() and not (folder.is_dir() and not any(folder.iterdir())):
            raise InputError(f"{folder} exists, and nothing is overwritten. Name a new folder.")
        places = {name: Path("compare", name) for name in self._tables}
        places |= {name: Path(name) for name in places if name.startswith("quality")}
        places["predictions"] = Path("compare", "predictions", "all")
        files = {places[name]: table for name, table in self._tables.items()}
        for study, tables in self.studies.items():
            files |= {Path("studies", study, name): table for name, table in tables.items()}
        with atomic_output(folder) as partial:
            for place, table in files.items():
                write_table(table, partial / f"{place}.parquet", self.config)
            (partial / _CONFIG).write_text(json.dumps(self.config, indent=2), encoding="utf-8")
            self.report(partial / _REPORT)
        return folder

    def _rendered(self) -> str:
        from vigilflow.report.figures import DRAWN_TABLES, draw_comparison, draw_overview, origin_of
        from vigilflow.report.gallery import drawing
        from vigilflow.report.page import UNEXPLAINED, explanation_section, render_report
        from vigilflow.report.parts import pictures_in

        pictures: dict[str | None, Any] = {}
        explained = dict.fromkeys(self._references, UNEXPLAINED)
        with TemporaryDirectory() as temporary:
            for name in (None, *self._references) if self._references else ():
                options, folder = (
                    self.config["datasets"].get(name),
                    Path(temporary, str(len(pictures))),
                )
                origin = options["origin"] if options else origin_of(self.leaderboard)
                with drawing(folder, origin, self.config) as gallery:
                    if name is None:
                        draw_overview(gallery, self._tables)
                    else:
                        own = of_dataset(self._tables, DRAWN_TABLES, name)
                        draw_comparison(
                            gallery, own, self._references[name], options["reference"]["kind"]
                        )
                pictures[name] = pictures_in([folder], None)
                if name is not None and self._explain:
                    views = self._explain(folder / "why", name, self._tables)
                    explained[name] = explanation_section(folder / "why", views, None)
        config: Options = self.config | {"studies": {}}
        return render_report(
            config,
            self._overview,
            self._tables,
            pictures,
            self._warnings,
            explained,
            has_files=False,
        )

    def __getstate__(self) -> dict[str, Any]:
        """A copy in another process cannot count on the temporary files."""
        return vars(self) | {"_explain": None}

    def __repr__(self) -> str:
        compared = [top_of(self.leaderboard, places=None)] if "leaderboard" in self._tables else []
        return "\n".join(
            [*compared, *(f"Study {name}: {', '.join(own)}" for name, own in self.studies.items())]
        )

    def _repr_html_(self) -> str:
        if "leaderboard" not in self._tables:
            return f"<pre>{escape(repr(self))}</pre>"
        parts = [f"<p>{escape(advice(self._tables)['lead'])}</p>"]
        for table in (ranking_table(own) for own in rankings(self.leaderboard) if not own.leaky):
            frame = pd.DataFrame(table.rows, columns=table.headings)
            parts += [f"<p><b>{escape(table.caption)}</b></p>", frame.to_html(index=False)]
        return "\n".join(parts)


def load_results(folder: str | os.PathLike[str]) -> Results:
    """Open the folder of a finished run, or one that `Results.save` wrote.

    Example:
        >>> results = vf.load_results("lab-results")
        >>> results.paired_tests
    """
    folder = Path(folder).expanduser().absolute()
    try:
        config = json.loads((folder / _CONFIG).read_bytes())
    except (OSError, ValueError) as error:
        raise InputError(
            f"{folder} holds no results, as it has no readable {_CONFIG}. Name the folder that "
            "'vigilflow run' had as --out. If that run has not finished, give its command again."
        ) from error
    compared = config.get("compare", {}).get("datasets", [])
    unfinished = InputError(f"The run in {folder} has not finished. Give its command again.")
    # An earlier version left the tables of an earlier config there.
    paths = [
        *folder.glob("quality*.parquet"),
        *(folder.glob("compare/*.parquet") if compared else ()),
    ]
    tables = read_named(paths)
    if compared:
        parts = sorted(folder.glob("compare/predictions/*.parquet"))
        if not parts or set(Results.__annotations__) - {"predictions", *_ADDED, *tables}:
            raise unfinished
        tables["predictions"] = read_tables(parts)
        if "beats_chance" not in tables["leaderboard"]:
            tables |= _with_verdicts(tables, config)
    overview, references = [], {}
    for name in compared:
        options, own = config["datasets"][name], tables["predictions"].query("dataset == @name")
        subjects = tables["folds"].query("dataset == @name")["subject"].unique()
        counts = {
            "subjects": len(subjects),
            "recordings": own.groupby(["subject", "recording"]).ngroups,
        }
        overview.append({"name": name, "options": options, "caveats": caveats_of(options)} | counts)
        references[name] = [
            epochs.drop_duplicates(["recording", "time_s"]).sort_values("time_s", kind="stable")
            for _, epochs in own.groupby("subject", sort=False)
        ][: config["report"]["max_subjects"]]
    studies = {
        name: read_named(sorted(folder.glob(f"studies/{name}/*.parquet")))
        for name in config["studies"]
    }
    if not all(studies.values()):
        raise unfinished
    return Results(config, tables, overview, references, (), studies, folder / _REPORT)


def _with_verdicts(stored: dict[str, pd.DataFrame], config: Options) -> dict[str, pd.DataFrame]:
    """What was stored stays as it is, and what has been added since is worked out from it."""
    predictions = stored["predictions"]
    new = leaderboard([predictions], stored["folds"], **leaderboard_settings(config, {}))
    keys = {
        "leaderboard": [*columns.RUN, "metric", "pooled"],
        "paired_tests": [*columns.RUN, "other"],
    }
    for name, own in keys.items():
        added = [column for column in new[name] if column not in stored[name]]
        if "subjects_needed" in stored[name]:
            new[name] = new[name].assign(subjects_needed_for=pd.Series(dtype="str"))
        new[name] = stored[name].merge(new[name][own + added], how="left")
    new |= {
        "recording_scores": recording_scores(predictions),
        "published": typed([], columns.PUBLISHED),
    }
    return {name: table for name, table in new.items() if name in keys or name not in stored}
