# Installing, and the Debian package. mount(8) needs no helper of ours: for the type fuse.txnfs it
# has FUSE's own run `txnfs` from the PATH.
.PHONY: install uninstall deb

PREFIX ?= /usr/local
INSTALLED_PROGRAM = $(DESTDIR)$(PREFIX)/bin/txnfs
INSTALLED_MANUAL = $(DESTDIR)$(PREFIX)/share/man/man1/txnfs.1
INSTALLED_COMPLETION = $(DESTDIR)$(PREFIX)/share/bash-completion/completions/txnfs

install: $(BUILD)/txnfs
	install -D -m 755 $(BUILD)/txnfs "$(INSTALLED_PROGRAM)"
	install -D -m 644 docs/txnfs.1 "$(INSTALLED_MANUAL)"
	install -D -m 644 fs/install/completion.bash "$(INSTALLED_COMPLETION)"

uninstall:
	rm -f "$(INSTALLED_PROGRAM)" "$(INSTALLED_MANUAL)" "$(INSTALLED_COMPLETION)"

deb:
	@.ci/packages deb
	@rm -rf $(BUILD)/package
	+@$(SUBMAKE) install PREFIX=/usr DESTDIR=$(BUILD)/package/debian/txnfs
	@fs/install/pack-deb $(BUILD)/package $(VERSION) $(abspath $(BUILD))
