import pytest

from vigilflow.config.loading import load_config
from vigilflow.core.errors import InputError
from vigilflow.locations import ROOT
from vigilflow.pipeline.plan import Plan


def simulated(**options):
    return {"datasets": {"sim": {"kind": "simulated", **options}}}


@pytest.mark.parametrize(
    ("config", "message"),
    [
        ({"sede": 1}, "unknown key 'sede'. Did you mean 'seed'"),
        ({"grid": {"state": [2]}}, "unknown key 'state' in grid. Did you mean 'states'"),
        ({"datasets": {"a": {"knd": "sheet"}}}, "unknown key 'knd' in datasets.a. Did you mean"),
        ({"compare": {"detectors": ["gmmh"]}}, "unknown detector 'gmmh'. Did you mean"),
        ({"compare": {"protocols": ["chronologic"]}}, "Did you mean 'chronological'"),
        ({"compare": {"datasets": ["simulate"]}}, "unknown data set 'simulate'. Did you mean"),
        ({"studies": {"thesys": {}}}, "Did you mean 'thesis'"),
        ({"grid": {"distribution": ["normal"]}}, "cannot be 'normal'"),
        ({"grid": {"states": 3}}, "grid.states must be a list"),
        ({"grid": {"training_ratio": [67]}}, "must be below 1"),
        ({"grid": {"training_ratio": [float("nan")]}}, "must be a finite number"),
        ({"grid": {"states": list(range(1, 60)), "mixtures": list(range(1, 30)),
                   "training_ratio": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6]}}, "over the limit"),
        ({"cleaning": {"eeg_band_hz": [45, 1]}}, "from its lower to its upper edge"),
        ({"compare": {"gap_s": 10}}, "test labels would leak"),
        ({"engine": "pomegranate"}, "cannot fit the Student-t HMMs of shmm"),
        ({"datasets": {"a": {"kind": "eegmatt"}}}, "Did you mean 'eegmat'"),
        ({"datasets": {"a": {"kind": "seed-vig"}}}, "needs 'root'"),
        ({"datasets": {"a": {"kind": "eegmat", "root": "nowhere"}}}, "nowhere is not a folder"),
        ({"datasets": {"a": {"kind": "sheet", "path": "no.tsv"}}}, "no.tsv does not exist"),
        ({"datasets": {"a": {"kind": "bids", "root": "x" * 300}}}, "xxx.*Check the path"),
        ({"working_folder": "~no one", "datasets": {"a": {"kind": "sheet", "path": "s.tsv"}}},
         "~no one/s.tsv does not exist"),
        (simulated(root="x"), "takes no 'root'"),
        (simulated(features=["bandpower"]), "Did you mean 'band-power'"),
        (simulated(reference={"classes": [[0, 5], [3, 9]]}), "do not overlap"),
        (simulated(origin="recorded"), "stays marked"),
        ({"studies": {"thesis": {"original_data": True}}}, "not the thesis's own"),
    ],
)  # fmt: skip
def test_a_mistake_gets_one_message_with_its_remedy(config, message):
    with pytest.raises(InputError, match=message):
        Plan(config)


@pytest.mark.parametrize("kind", ["eegmat", "massoz", "thesis-tables"])
def test_an_empty_data_set_is_refused(tmp_path, kind):
    with pytest.raises(InputError, match=r"has no .* Set root to the folder with"):
        Plan({"datasets": {"a": {"kind": kind, "root": str(tmp_path)}}})


def test_a_config_runs_only_what_it_names():
    study = Plan({"studies": {"thesis": None}})
    assert not study.tasks
    assert study.config["studies"]["thesis"]["dataset"] == "simulated"
    comparison = Plan({"compare": {"detectors": ["ghmm"], "protocols": ["chronological"]}})
    assert not comparison.config["studies"]
    baselines = ["majority", "elapsed-time", "logistic", "smoothed-logistic", "perclos"]
    assert [key[1] for key in comparison.tasks] == ["ghmm", *baselines]


def test_an_unused_data_set_is_not_opened():
    datasets = {"sim": {"kind": "simulated"}, "gone": {"kind": "eegmat", "root": "nowhere"}}
    assert list(Plan({"datasets": datasets, "compare": {"datasets": ["sim"]}}).datasets) == ["sim"]


def test_resolving_twice_changes_nothing():
    resolved = Plan(load_config(ROOT / "config" / "config.yaml")).config
    assert Plan(resolved).config == resolved


def test_a_detector_fans_out_only_over_the_axes_that_it_uses():
    grid = {
        "distribution": ["gaussian", "student"],
        "mixtures": [1, 2],
        "states": [2, 3, 4],
        "training_ratio": [0.5, 0.67],
    }
    plan = Plan(simulated(subjects=5) | {"grid": grid, "jobs": {"fan_out": ["subject", *grid]}})

    def jobs(detector, protocol):
        return sum(key[1:3] == (detector, protocol) for key in plan.tasks)

    assert jobs("class-hmm", "chronological") == 5 * 2 * 2 * 3 * 2
    assert jobs("class-hmm", "leave-subject-out") == 5 * 2 * 2 * 3
    assert jobs("ghmm", "leave-subject-out") == 5 * 2 * 3
    assert jobs("logistic", "chronological") == 5 * 2
    assert jobs("logistic", "leave-subject-out") == 5


def loaded(tmp_path, text, encoding="utf-8"):
    (tmp_path / "c.yaml").write_text(text, encoding=encoding)
    return load_config(tmp_path / "c.yaml")


def test_names_in_yaml_stay_text(tmp_path):
    text = "datasets:\n  2020: {subjects: [010, 1, NO, 1.10, Müller A], epoch_s: 1e1}\n"
    assert loaded(tmp_path, text, "utf-16")["datasets"] == {
        "2020": {"subjects": ["010", "1", "NO", "1.10", "Müller A"], "epoch_s": 10}
    }


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("seed: 1\nseed: 2\n", "line 2: 'seed' is given twice"),
        ("grid:\n\tstates: [2]\n", "line 2: this is not valid YAML"),
        ("- seed\n", "must hold keys with values"),
        ("seed: !!python/name:os.getcwd\n", "not valid YAML"),
        ("a: &a [*a]\n", "expands to over"),
    ],
)
def test_broken_yaml_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"c.yaml.*{message}"):
        loaded(tmp_path, text)


def test_a_studys_names_stay_text(tmp_path):
    text = "studies: {golz: {unclear_annotations: [02, NO]}, sun-lu: {channels: [1]}}"
    assert loaded(tmp_path, text)["studies"] == {
        "golz": {"unclear_annotations": ["02", "NO"]},
        "sun-lu": {"channels": ["1"]},
    }


def test_a_restricted_detectors_file_may_lie_beside_the_config(tmp_path):
    (tmp_path / "mine.py").write_text("from sklearn.svm import SVC\nsvm = SVC()")
    (tmp_path / "c.yaml").write_text(
        "compare: {restricted: {eeg: {detector: 'mine.py:svm', features: [EEG]}}}"
    )
    tasks = Plan(load_config(tmp_path / "c.yaml")).tasks.values()
    assert {task.source for task in tasks if task.features} == {f"{tmp_path / 'mine.py'}:svm"}


def test_a_users_detector_on_signals_cannot_be_restricted(tmp_path):
    (tmp_path / "raw.py").write_text(
        "import vigilflow as vf\nfrom sklearn.svm import SVC\nsvm = vf.OnSignals(SVC(), kind='eeg')"
    )
    restricted = {"eeg": {"detector": f"{tmp_path / 'raw.py'}:svm", "features": ["EEG"]}}
    with pytest.raises(InputError, match="'eeg' cannot be restricted, as it takes samples"):
        Plan({"compare": {"restricted": restricted}})
