from vigilflow.io.store import read_table
from vigilflow.pipeline.jobs import running
from vigilflow.report.gallery import drawing
from vigilflow.studies.thesis.figures import draw_subject_figures

with running(globals()["snakemake"]) as job:
    folder = job.folder(job.output[0])
    with drawing(folder, job.params.origin, job.config) as gallery:
        draw_subject_figures(
            gallery, **{name: read_table(path) for name, path in job.input.items()}
        )
