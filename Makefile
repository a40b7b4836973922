# The tasks are in make.py, which also runs where there is no make.
PYTHON ?= python3
TASKS := reproduce verify findings lab site benchmarks test lint tests saved notebooks lock clean

.PHONY: $(TASKS)
.NOTPARALLEL:
$(TASKS):
	@$(PYTHON) make.py $@
