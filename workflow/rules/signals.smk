rule simulate:
    """Write one simulated subject's raw files."""
    output:
        directory("resources/simulated/{dataset}/{subject}"),
    log:
        out("logs/simulate/{dataset}/{subject}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized_by_hours(BASE_MB, per_hour=200),
        runtime=sized_by_hours(5, per_hour=5),
        subjects_at_once=1,
    params:
        settings=lambda w: plan.settings(w.dataset, "simulate", "seed"),
    script:
        "../scripts/simulate.py"


rule clean:
    """Filter one subject's recordings, mark their bad samples and fill the tracker's gaps."""
    input:
        lambda w: plan.raw_files(w.dataset, w.subject),
    output:
        signals=out("clean/{dataset}/{subject}/signals.parquet"),
        quality=out("clean/{dataset}/{subject}/quality.parquet"),
        stretches=out("clean/{dataset}/{subject}/stretches.parquet"),
        notes=out("clean/{dataset}/{subject}/notes.parquet"),
        checksums=out("clean/{dataset}/{subject}/checksums.parquet"),
    log:
        out("logs/clean/{dataset}/{subject}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=4),
        runtime=sized(3, per_input_mb=0.05),
        subjects_at_once=1,
    params:
        entries=lambda w: plan.entries_to_read(w.dataset, w.subject),
        settings=lambda w: plan.settings(w.dataset, "read", "cleaning"),
        files=lambda w: plan.files(w.dataset, w.subject),
    script:
        "../scripts/clean.py"


rule quality:
    """Gather what the cleaning marked in every channel."""
    input:
        all_subjects(rules.clean.output.quality, with_signals(plan.datasets)),
    output:
        out("quality.parquet"),
    log:
        out("logs/quality.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=4),
        runtime=sized(10),
    params:
        datasets=lambda w: dataset_of_each_subject(with_signals(plan.datasets), "origin"),
    script:
        "../scripts/quality.py"


rule features:
    """Make one subject's table of epochs: features, reference and label."""
    input:
        lambda w: cleaned_or_ready(w.dataset, w.subject),
    output:
        epochs=out("features/{dataset}/{subject}/epochs.parquet"),
        notes=out("features/{dataset}/{subject}/notes.parquet"),
    log:
        out("logs/features/{dataset}/{subject}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=1),
        runtime=sized(5, per_input_mb=0.1),
        subjects_at_once=1,
    params:
        entries=lambda w: plan.entries(w.dataset, w.subject),
        files=lambda w: plan.files(w.dataset, w.subject),
        settings=lambda w: plan.settings(w.dataset, "epochs", "features"),
    script:
        "../scripts/features.py"


rule quality_by_class:
    """Count what the cleaning marked in the epochs of each class."""
    input:
        quality=all_subjects(rules.clean.output.quality, with_signals(plan.compared)),
        stretches=all_subjects(rules.clean.output.stretches, with_signals(plan.compared)),
        epochs=all_subjects(rules.features.output.epochs, with_signals(plan.compared)),
    output:
        out("quality_by_class.parquet"),
    log:
        out("logs/quality_by_class.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=1),
        runtime=sized(10, per_input_mb=0.01),
    params:
        datasets=lambda w: dataset_of_each_subject(with_signals(plan.compared), "origin", "epoch_s"),
    script:
        "../scripts/quality_by_class.py"
