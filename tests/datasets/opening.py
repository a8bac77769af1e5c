"""Takes a data set from its config to its epochs, in this process."""

from dataclasses import replace

from vigilflow.config.settings import Cleaning, Features
from vigilflow.datasets.entry import READ_KEYS, options_for_step
from vigilflow.datasets.epochs import subject_epochs
from vigilflow.datasets.loading import cleaner_of
from vigilflow.resolving import resolve


def resolved(options, **sections):
    """Return the complete config and the data set, and check that resolving again changes none."""
    config, datasets = resolve({"datasets": {"d": options}, **sections}, "config")
    assert resolve(config, "config") == (config, datasets)
    return config, datasets["d"]


def opened(options, **sections):
    """Return the checked data set that these options describe."""
    return resolved(options, **sections)[1]


def epochs_of(options, **sections):
    """Return all epochs of a data set. Each step sees only what its job would."""
    config, dataset = resolved(options, **sections)
    read = cleaner_of(options_for_step("read", dataset.options), Cleaning.of(config["cleaning"]))

    def cleaned(entry):
        """Return the cleaned recording, read from only the keys that its job gets."""
        return replace(read({key: entry[key] for key in READ_KEYS if key in entry}), entry=entry)

    options = options_for_step("epochs", dataset.options)
    return subject_epochs(cleaned, dataset.entries, options, Features.of(config["features"]))
