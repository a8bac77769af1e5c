from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.signals.quality import CLASS_COLUMNS, shares_by_class, stack_subject_tables

with running(globals()["snakemake"]) as job:
    files = zip(job.input.quality, job.input.stretches, job.input.epochs, strict=True)
    tables = (
        (
            name,
            origin,
            shares_by_class(
                read_table(quality), read_table(stretches), read_table(epochs), epoch_s
            ),
        )
        for (name, origin, epoch_s), (quality, stretches, epochs) in zip(
            job.params.owners, files, strict=True
        )
    )
    job.write(stack_subject_tables(tables, CLASS_COLUMNS), job.output[0])
