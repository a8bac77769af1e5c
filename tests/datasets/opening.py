"""A data set from its config to its epochs, in this process."""

from dataclasses import replace

from vigilflow.config.settings import Cleaning, Features
from vigilflow.datasets.entry import READ_KEYS, slice_for
from vigilflow.datasets.epochs import subject_epochs
from vigilflow.datasets.loading import cleaner_of
from vigilflow.resolving import resolve


def resolved(options, **sections):
    """The complete config and the data set. Resolving that config again must change nothing."""
    config, datasets = resolve({"datasets": {"d": options}, **sections}, "config")
    assert resolve(config, "config") == (config, datasets)
    return config, datasets["d"]


def opened(options, **sections):
    return resolved(options, **sections)[1]


def epochs_of(options, **sections):
    """Each step sees only what its job would."""
    config, dataset = resolved(options, **sections)
    read = cleaner_of(slice_for("read", dataset.options), Cleaning.of(config["cleaning"]))

    def cleaned(entry):
        return replace(read({key: entry[key] for key in READ_KEYS if key in entry}), entry=entry)

    options = slice_for("epochs", dataset.options)
    return subject_epochs(cleaned, dataset.entries, options, Features.of(config["features"]))
