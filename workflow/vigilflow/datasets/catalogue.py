"""Describes the public data sets: their contents, address, citation and published scores."""

from typing import NamedTuple


class PublishedScore(NamedTuple):
    """A paper's score, under the protocol of ours that comes closest to the paper's."""

    protocol: str
    measure: str
    value: float
    source: str
    # How our run differs from the paper's.
    note: str = ""


class PublicDataset(NamedTuple):
    """Describes a public data set, for `vigilflow datasets` and the report."""

    title: str
    subjects: int
    recordings: str
    signals: str
    reference: str
    # Where its publishers give it out.
    address: str
    citation: str
    licence: str
    published: tuple[PublishedScore, ...] = ()


_ZHENG_LU = "Zheng and Lu 2017, their best model"
_SEED_VIG_NOTE = (
    "The paper trains on each drive alone, with no gap between the folds, and predicts PERCLOS "
    "itself from a whole sequence of epochs. We leave a gap, train on a subject's two drives "
    "together, and use no later epoch. Our default EEG features are from other sites."
)

CATALOGUE = {
    "eegmat": PublicDataset(
        title="Rest and mental arithmetic, which is not drowsiness",
        subjects=36,
        recordings="72, of 1 to 3 min",
        signals="EEG (19 channels), ECG",
        reference="the condition",
        address="https://physionet.org/content/eegmat/1.0.0/",
        citation="Zyma et al. 2019, Data 4, 14, doi:10.3390/data4010014",
        licence="ODC-By 1.0",
    ),
    "massoz": PublicDataset(
        title="Vigilance tests, rested and sleep-deprived",
        subjects=29,
        recordings="82, of 10 min",
        signals="eyelid distances",
        reference="reaction times",
        address="https://github.com/QMassoz/mts-drowsiness",
        citation="Massoz, Verly and Van Droogenbroeck 2018, Sensors 18, 2801, "
        "doi:10.3390/s18092801",
        licence="none is stated",
        published=(
            PublishedScore(
                "leave-subject-out",
                "stimuli_accuracy",
                0.94,
                "Massoz et al. 2018, their network over 60 s",
                "We give each stimulus the latest prediction at or before it. Few stimuli are "
                "drowsy, so always saying alert has an accuracy of 0.97.",
            ),
        ),
    ),
    "uta-rldd": PublicDataset(
        title="People who filmed themselves alert, tired and drowsy",
        subjects=58,
        recordings="174 videos, with 21,983 blinks",
        signals="four ready features of each blink",
        reference="the person's own rating, in three classes",
        address="https://github.com/rezaghoddoosian/Early-Drowsiness-Detection",
        citation="Ghoddoosian, Galib and Athitsos 2019, CVPR Workshops, arXiv:1904.07312",
        licence="MIT, for the blink features",
        published=(
            PublishedScore(
                "official-folds",
                "recordings_right",
                0.652,
                "Ghoddoosian et al. 2019, their HM-LSTM network",
                "The paper votes over windows of 30 blinks, and we vote over blinks. It describes "
                "60 subjects, of whom the published files have 58.",
            ),
        ),
    ),
    "uah-driveset": PublicDataset(
        title="Normal and acted drowsy trips on real roads",
        subjects=6,
        recordings="29, of 7 to 18 min",
        signals="lane offset, heading, road width, speed, lane changes",
        reference="the behaviour that the driver was asked for",
        address="http://www.robesafe.uah.es/personal/eduardo.romera/uah-driveset/",
        citation="Romera, Bergasa and Arroyo 2016, IEEE ITSC, 387-392",
        licence="the publishers' own, for non-commercial use",
    ),
    "dd-database": PublicDataset(
        title="Simulated drives, with a button for feeling drowsy",
        subjects=10,
        recordings="20, of 2 h",
        signals="EEG (4 channels), EOG, ECG",
        reference="the 10 s before each press",
        address="https://zenodo.org/records/8284057",
        citation="Orosco et al. 2023, Dryad, doi:10.5061/dryad.5tb2rbp9c",
        licence="CC0 1.0",
    ),
    "drozy": PublicDataset(
        title="Polysomnography in vigilance tests, rested and sleep-deprived",
        subjects=14,
        recordings="36, of 10 min",
        signals="EEG (5 channels), EOG, ECG, EMG",
        reference="the person's own KSS rating, or reaction times",
        address="http://www.drozy.ulg.ac.be/",
        citation="Massoz, Langohr, François and Verly 2016, IEEE WACV",
        licence="the publishers' agreement, for research and without redistribution",
    ),
    "sleep-edf": PublicDataset(
        title="Falling asleep, from Sleep-EDF Expanded",
        subjects=100,
        recordings="197 nights, each cut to the time around sleep onset",
        signals="EEG (Fpz-Cz, Pz-Oz), horizontal EOG",
        reference="wake against stage 1",
        address="https://physionet.org/content/sleep-edfx/1.0.0/",
        citation="Kemp et al. 2000, IEEE Trans. Biomed. Eng. 47, 1185, doi:10.1109/10.867928; "
        "Goldberger et al. 2000, Circulation 101, e215",
        licence="ODC-By 1.0",
    ),
    "seed-vig": PublicDataset(
        title="Simulated drives",
        subjects=21,
        recordings="23, of 2 h",
        signals="EEG (17 channels) and forehead EOG, also as ready features",
        reference="PERCLOS, in three classes",
        address="https://bcmi.sjtu.edu.cn/home/seed/",
        citation="Zheng and Lu 2017, J. Neural Eng. 14, 026017, arXiv:1611.08492",
        licence="an agreement that you sign with the publishers",
        published=(
            PublishedScore("blocked-kfold", "recording_pearson_r", 0.85, _ZHENG_LU, _SEED_VIG_NOTE),
            PublishedScore("blocked-kfold", "recording_rmse", 0.09, _ZHENG_LU, _SEED_VIG_NOTE),
        ),
    ),
    "bern-mwt": PublicDataset(
        title="Maintenance-of-wakefulness tests of patients",
        subjects=76,
        recordings="76",
        signals="EEG (O1, O2), EOG",
        reference="scored microsleeps",
        address="https://zenodo.org/records/3251716",
        citation="Hertig-Godeschalk et al., Zenodo record 3251716",
        licence="see the record",
    ),
}
