# The store's fault tests fail each allocation in turn.
$(BUILD)/tests/unit/store/faults: TEST_LDFLAGS += -Wl,--wrap=malloc,--wrap=calloc,--wrap=realloc
