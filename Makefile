PYTHON = .venv/bin/python

.PHONY: demo test lint benchmark paper

demo:
	@sh .ci/environment demos
	$(PYTHON) demos/demo_elliptic.py

test:
	@sh .ci/environment test
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -m "not ranks" -n 2 --dist worksteal
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -m ranks

lint:
	@sh .ci/environment test,lint
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy

benchmark:
	@sh .ci/environment benchmarks
	$(PYTHON) benchmarks/run.py

paper:
	@sh .ci/environment demos
	$(PYTHON) benchmarks/paper.py
