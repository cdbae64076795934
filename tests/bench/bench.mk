# `make bench ROWS="commit tree"` runs only those rows; tests/bench/run lists the other settings.
BENCH_PROGRAMS := $(filter $(BUILD)/tests/tools/bench/%,$(TOOL_PROGRAMS))
$(BUILD)/tests/tools/bench/commits: TEST_LDFLAGS += -lsqlite3

.PHONY: bench bench-programs
bench:
	@.ci/packages bench
	+@$(SUBMAKE) bench-programs
	@TXNFS_BUILD=$(abspath $(BUILD)) tests/bench/run $(ROWS)

bench-programs: $(BUILD)/txnfs $(BENCH_PROGRAMS)
