FROM ghcr.io/fenics/dolfinx/dolfinx:v0.11.0
WORKDIR /opt/dolfinx_sbsm
COPY . .
RUN python3 -m pip install --no-cache-dir ".[test]"
CMD ["python3", "demos/demo_elliptic.py"]
