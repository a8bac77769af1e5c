rule setup:
    """Save the config with all its defaults, and the versions of the software."""
    output:
        config=out("config.resolved.json"),
        versions=out("versions.json"),
    log:
        out("logs/setup.log"),
    priority: 1
    localrule: True
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB),
        runtime=sized(5),
    params:
        config=lambda w: plan.config,
        versions=lambda w: software_versions(),
    script:
        "../scripts/run_setup.py"


rule kernels:
    """Compile the HMM's kernels while the recordings are cleaned. No result depends on it."""
    output:
        out("logs/kernels.json"),
    log:
        out("logs/kernels.log"),
    priority: 2
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB),
        runtime=sized(10),
    script:
        "../scripts/kernels.py"


rule checksums:
    """List every input file with its checksum. Cleaning has taken those of the recordings."""
    input:
        all_subjects(rules.clean.output.checksums, with_signals(plan.datasets)),
    output:
        out("checksums.parquet"),
    log:
        out("logs/checksums.log"),
    conda:
        ENVIRONMENT
    threads: 1
    resources:
        mem_mb=sized(BASE_MB, per_input_mb=4),
        runtime=sized(30),
    params:
        files=lambda w: plan.uncleaned_files(),
    script:
        "../scripts/checksums.py"
