$(BUILD)/tests/unit/schedule/memory: TEST_LDFLAGS += -Wl,--wrap=calloc
