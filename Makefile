PYTHON = .venv/bin/python
PYTEST = OMP_NUM_THREADS=1 $(PYTHON) -m pytest

.PHONY: demo test test-long test-complex test-conda test-manual test-soak lint benchmark paper

demo:
	@sh .ci/environment demos
	$(PYTHON) demos/demo_elliptic.py

test:
	@sh .ci/environment test
	$(PYTEST) -m "not ranks and not long" -n 2 --dist worksteal
	$(PYTEST) -m "ranks and not long"

test-long:
	@sh .ci/environment test
	$(PYTEST) -m "not ranks and long" -n 2 --dist worksteal --durations=15
	$(PYTEST) -m "ranks and long" --durations=15 -rfEP

test-complex:
	@sh .ci/stack complex
	PATH="$(CURDIR)/.stacks/complex/bin:$$PATH" sh .ci/share complex

test-conda:
	@sh .ci/stack conda
	PATH="$(CURDIR)/.stacks/conda/bin:$$PATH" sh .ci/share conda

test-manual:
	@sh .ci/environment test
	sh .ci/manual

test-soak:
	@sh .ci/environment test
	SBSM_ALL_CASES=1 SBSM_REPEATS=3000 $(PYTEST) -s tests/whole/test_mpi.py -k "two_ranks or leak"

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
