rule cohort:
    """Join a data set's epochs, so that a fit across subjects has one input and not thousands."""
    input:
        lambda w: epochs_files(w.dataset, plan.subjects(w.dataset)),
    output:
        out("fits/{dataset}/epochs.parquet"),
    log:
        out("logs/cohort/{dataset}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=5),
        runtime=sized(10, per_input_mb=0.01),
    script:
        "../scripts/cohort.py"


rule samples:
    """Join a data set's cleaned samples in one file, which detectors on signals map into memory."""
    input:
        lambda w: each_subject(rules.clean.output.signals, sampled(w)),
    output:
        folder=directory(out("fits/_samples/{samples}/windows")),
        notes=out("fits/_samples/{samples}/notes.parquet"),
    log:
        out("logs/samples/{samples}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=0.1),
        runtime=sized(10, per_input_mb=0.05),
    params:
        subjects=lambda w: [
            (plan.entries_to_read(key, subject), plan.datasets[key].options["epoch_s"])
            for key in sampled(w)
            for subject in plan.subjects(key)
        ],
        samples=lambda w: plan.samples[w.samples].samples,
    script:
        "../scripts/samples.py"


rule fit_predict:
    """Fit one detector under one protocol, for a batch of subjects and grid points."""
    input:
        epochs=tested_epochs,
        foreign=foreign_epochs,
        samples=lambda w: samples_of(task_of(w)),
    output:
        predictions=out("fits/{dataset}/{detector}/{protocol}/{part}/predictions.parquet"),
        folds=out("fits/{dataset}/{detector}/{protocol}/{part}/folds.parquet"),
        times=out("fits/{dataset}/{detector}/{protocol}/{part}/times.parquet"),
        task=out("fits/{dataset}/{detector}/{protocol}/{part}/task.json"),
    log:
        out("logs/fit_predict/{dataset}/{detector}/{protocol}/{part}.log"),
    conda:
        ENVIRONMENT
    threads: lambda w: plan.threads(task_of(w).source)
    resources:
        mem_mb=fit_resource("mem_mb"),
        runtime=fit_resource("runtime"),
    params:
        task=lambda w: asdict(task_of(w)),
        settings=lambda w: plan.fit_settings(w.dataset, task_of(w)),
        files=lambda w: plan.detector_files(task_of(w).source),
    script:
        "../scripts/fit_predict.py"


rule scores:
    """Score every grid point, and keep the predictions of each fold's chosen one."""
    input:
        predictions=all_tasks(rules.fit_predict.output.predictions),
        folds=all_tasks(rules.fit_predict.output.folds),
        times=all_tasks(rules.fit_predict.output.times),
    output:
        predictions=directory(out("compare/predictions")),
        scores=out("compare/scores.parquet"),
        subject_scores=out("compare/subject_scores.parquet"),
        recording_scores=out("compare/recording_scores.parquet"),
        subject_notes=out("compare/subject_notes.parquet"),
        folds=out("compare/folds.parquet"),
        fit_times=out("compare/fit_times.parquet"),
    log:
        out("logs/scores.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized_by_predictions(bytes_each=1500),
        runtime=sized(10, per_input_mb=0.1),
    params:
        runs=lambda w: plan.jobs_by_run(),
    script:
        "../scripts/scores.py"


rule leaderboard:
    """Sum up and rank each detector, with intervals and tests over subjects."""
    input:
        predictions=rules.scores.output.predictions,
        folds=rules.scores.output.folds,
        recording_scores=rules.scores.output.recording_scores,
    output:
        leaderboard=out("compare/leaderboard.parquet"),
        paired_tests=out("compare/paired_tests.parquet"),
        mean_ranks=out("compare/mean_ranks.parquet"),
        meta_analysis=out("compare/meta_analysis.parquet"),
        variant_tests=out("compare/variant_tests.parquet"),
        published=out("compare/published.parquet"),
    log:
        out("logs/leaderboard.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized_by_predictions(bytes_each=300),
        runtime=sized(10, per_input_mb=0.1),
    params:
        settings=lambda w: plan.leaderboard_settings(),
        published=lambda w: plan.published_score_datasets(),
    script:
        "../scripts/leaderboard.py"
