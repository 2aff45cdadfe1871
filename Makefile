MOUNT ?= ./mnt
REMOTE ?= $(patsubst %/,%,$(MOUNT))-remote
LISTINGS = $(MOUNT)/queries/example/listings
SOAK ?= 20m
SEED ?= 0

LINT_VERSION := v2.15.0
LINT := bin/golangci-lint-$(LINT_VERSION)
NFPM_VERSION := v2.48.0
NFPM := bin/nfpm-$(NFPM_VERSION)
# $(NEED) TOOL:PACKAGE... installs what is missing, or names the package.
NEED := sh .ci/need
# Lists the test packages that embed FerretDB, which takes many minutes to build with the race detector.
WITH_FERRETDB := go list -f '{{.ImportPath}} {{.TestImports}} {{.XTestImports}}' ./... | grep test/internal/mongotest | grep -v '/soak ' | cut -d' ' -f1

.PHONY: build run test test-mounts test-rest lint bench dist test-install posix soak

build:
	CGO_ENABLED=0 go build -trimpath -o bin/larder ./cmd/larder

# Root mounts without fusermount3.
run: build
	@[ "$$(id -u)" = 0 ] || $(NEED) fusermount3:fuse3
	@if bin/larder status "$(MOUNT)/.larder/status.json" >/dev/null 2>&1; \
	then echo "Already mounted: $(MOUNT)"; else bin/larder mount "$(MOUNT)" --remote "$(REMOTE)" --config examples/larder.toml; fi
	@for file in examples/listings/queries/*; do \
		[ ! -d "$(LISTINGS)" ] || [ -e "$(LISTINGS)/$${file##*/}" ] || cp "$$file" "$(LISTINGS)/"; done
	@printf '%s\n' '' 'Try:' \
		'  cp README.md "$(MOUNT)/"' \
		'  bin/larder evict "$(MOUNT)/README.md"     # now only the remote holds it, encrypted' \
		'  bin/larder status "$(MOUNT)/README.md"' \
		'  cat "$(MOUNT)/README.md"                  # fetched again' \
		'  ls "$(MOUNT)/pages/cards"' \
		'  cat "$(MOUNT)/pages/cards/0001.json"' \
		'  bin/larder query "$(LISTINGS)" all.txt' \
		'  bin/larder status "$(MOUNT)"' \
		'Unmount:' \
		'  bin/larder unmount "$(MOUNT)"'

# The long sweeps with a single user run without the race detector, and all else with it too.
# It needs a C compiler. The end-to-end tests build the daemon with it too.
test:
	@$(NEED) gcc:build-essential fusermount3:fuse3
	@$(NEED) --optional git:git rsync:rsync sqlite3:sqlite3 vim:vim mkfs.ext4:e2fsprogs fio:fio
	@$(NEED) --optional curl:curl wget:wget aria2c:aria2 unzip:unzip script:bsdutils
	@$(MAKE) --no-print-directory --jobs 2 --output-sync=line test-mounts test-rest

# These mostly wait for the kernel, one after another, so all others run beside them.
test-mounts:
	cd test && CGO_ENABLED=1 go test -race -count 1 -timeout 30m .

test-rest:
	CGO_ENABLED=0 go test -timeout 30m ./...
	CGO_ENABLED=1 go test -race -short -timeout 30m ./...
	cd test && CGO_ENABLED=1 go test -race -count 1 -timeout 30m -p 1 $$(go list ./... | grep -Ev '/(test|soak|install)$$' | grep -vxF "$$($(WITH_FERRETDB))")
	cd test && go test -count 1 -timeout 30m $$($(WITH_FERRETDB))

lint: $(LINT)
	go vet ./...
	CGO_ENABLED=0 GOOS=darwin GOARCH=arm64 go vet ./...
	cd test && go vet ./...
	$(LINT) run --allow-serial-runners ./...
	cd test && ../$(LINT) run --allow-serial-runners --config ../.golangci.yml ./...

$(LINT):
	GOBIN="$(CURDIR)/bin" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$(LINT_VERSION)
	mv bin/golangci-lint $@

# Compares Larder with the peers on PATH. BENCH=Name runs other benchmarks; those on mounts repeat their own work.
bench:
	@$(NEED) fusermount3:fuse3 openssl:openssl
ifeq ($(BENCH),)
	cd test/bench && go test -run '^$$' -bench Peers -benchtime 1x -timeout 3h -docs ../../docs
else
	go test -run '^$$' -bench '$(BENCH)' -timeout 3h ./...
	cd test && go test -run '^$$' -bench '$(BENCH)' -benchtime 1x -timeout 3h -p 1 ./...
endif

# VERSION=v1.2.3 replaces what git's tags say.
dist: $(NFPM)
	sh cmd/larder/packaging/dist.sh $(NFPM) $(VERSION)

$(NFPM):
	GOBIN="$(CURDIR)/bin" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$(NFPM_VERSION)
	mv bin/nfpm $@

test-install: dist
	@$(NEED) git:git fusermount3:fuse3 man:man-db rpm:rpm
	go mod download
	cd test && LARDER_TEST_INSTALL=1 go test -count 1 -timeout 30m ./install

posix:
	@[ -n "$(PJDFSTEST)" ] || { echo "Name a built copy of pjdfstest: make posix PJDFSTEST=DIR" >&2; exit 2; }
	@$(NEED) prove:perl openssl:openssl
	suite=$$(cd "$(PJDFSTEST)" && pwd) && cd test/posix && LARDER_TEST_PJDFSTEST="$$suite" go test -count 1 -timeout 70m -v -run Pjdfstest

# SOAK=3m shortens it. SEED=N repeats the choices of an earlier run.
soak:
	cd test/soak && go test -count 1 -timeout 0 -v -soak $(SOAK) -seed $(SEED)
