rule experiment_epochs:
    """Make one subject's epochs with a paper's features and reference."""
    input:
        lambda w: cleaned_or_ready(plan.study_dataset(w.study), w.subject),
    output:
        epochs=out("studies/{study}/subjects/{subject}/epochs.parquet"),
        notes=out("studies/{study}/subjects/{subject}/notes.parquet"),
    log:
        out("logs/experiment_epochs/{study}/{subject}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=1),
        runtime=sized(5, per_input_mb=0.1),
        subjects_at_once=1,
    params:
        entries=lambda w: plan.entries(plan.study_dataset(w.study), w.subject),
        files=lambda w: plan.files(plan.study_dataset(w.study), w.subject),
        settings=lambda w: plan.experiment_epochs(w.study),
    script:
        "../scripts/experiment_epochs.py"


rule experiment_fits:
    """Train and test one part of a study."""
    input:
        part_epochs,
    output:
        directory(out("studies/{study}/parts/{part}")),
    log:
        out("logs/experiment_fits/{study}/{part}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=20),
        runtime=sized(60, per_input_mb=30),
    params:
        part=lambda w: study_parts(w.study)[w.part],
        study=lambda w: config["studies"][w.study],
        settings=lambda w: plan.experiment_fits(w.study),
    script:
        "../scripts/experiment_fits.py"


rule experiment_figures:
    """Draw a study's figures."""
    input:
        lambda w: study_tables(w.study, "parquet"),
    output:
        directory(out("studies/{study}/figures")),
    log:
        out("logs/experiment_figures/{study}.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=10),
        runtime=sized(15),
    params:
        dataset=lambda w: plan.experiment_fits(w.study)["dataset"],
    script:
        "../scripts/experiment_figures.py"


# Each study names its own tables, so each gets a rule that joins its parts.
for study in [name for name in config["studies"] if rules_file_name(name) == "experiments"]:

    rule:
        name:
            f"{study.replace('-', '_')}_tables"
        input:
            expand(rules.experiment_fits.output, study=study, part=study_parts(study)),
        output:
            study_tables(study, "parquet", "left_out"),
            study_tables(study, "csv"),
            study_tables(study, "tex"),
        log:
            out(f"logs/experiment_tables/{study}.log"),
        conda:
            ENVIRONMENT
        threads: 1
        resources:
            mem_mb=sized(BASE_MB, per_input_mb=100),
            runtime=sized(10),
        params:
            name=study,
            study=config["studies"][study],
            origin=plan.experiment_fits(study)["dataset"]["origin"],
        script:
            "../scripts/experiment_tables.py"

    STUDY_OUTPUTS[study] = {
        "tables": study_tables(study, "parquet", "left_out"),
        "figures": expand(rules.experiment_figures.output, study=study),
        "notes": expand(
            rules.experiment_epochs.output.notes,
            study=study,
            subject=plan.subjects(plan.study_dataset(study)),
        ),
    }
