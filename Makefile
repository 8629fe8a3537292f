PYTHON = .venv/bin/python

.PHONY: demo test test-long lint benchmark paper

demo:
	@sh .ci/environment demos
	$(PYTHON) demos/demo_elliptic.py

test:
	@sh .ci/environment test
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -m "not ranks and not long" -n 2 --dist worksteal
	OMP_NUM_THREADS=1 $(PYTHON) -m pytest -m "ranks and not long"

test-long:
	@sh .ci/environment test
	$(PYTHON) -m pytest -s -m long
	SBSM_EXAMPLES=200 $(PYTHON) -m pytest -s tests/whole/test_generated.py
	SBSM_REPEATS=3000 $(PYTHON) -m pytest -s tests/whole/test_mpi.py -k leak

lint:
	@sh .ci/environment test,lint
	$(PYTHON) -m ruff check .
	$(PYTHON) -m ruff format --check .
	$(PYTHON) -m mypy
	.venv/bin/lint-imports --no-cache

benchmark:
	@sh .ci/environment benchmarks
	$(PYTHON) benchmarks/run.py

paper:
	@sh .ci/environment demos
	$(PYTHON) benchmarks/paper.py
