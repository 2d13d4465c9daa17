# One image for the driver, the scheduler and the workers. From the root of the checkout:
#   docker build -f deploy/image/Dockerfile -t nhpp-dask:0.5.0 .
FROM python:3.11-slim

COPY deploy/image/requirements.txt /opt/build/requirements.txt
RUN python -m venv /opt/nhpp && /opt/nhpp/bin/pip install --no-cache-dir --no-deps -r /opt/build/requirements.txt

COPY pyproject.toml README.md /opt/build/
COPY nhpp_dask /opt/build/nhpp_dask
COPY deploy/kubernetes/submit.py /opt/nhpp/submit.py
RUN /opt/nhpp/bin/pip install --no-cache-dir --no-deps /opt/build && /opt/nhpp/bin/pip check

# All that is written at run time goes under /tmp, so the rest of the file system can be read-only.
ENV PATH=/opt/nhpp/bin:$PATH
ENV HOME=/tmp NUMBA_CACHE_DIR=/tmp/numba MPLCONFIGDIR=/tmp/matplotlib OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
USER 10001:10001
WORKDIR /tmp
CMD ["nhpp-dask", "--help"]
