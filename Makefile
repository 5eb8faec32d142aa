# Written for GNU make 3.81 and a POSIX shell, as macOS has them.

VERSION ?= $(shell git describe --tags --always --dirty 2>/dev/null || echo dev)
PREFIX ?= $(shell test -w /usr/local/bin && echo /usr/local || echo "$$HOME/.local")

BINARY = ratelord$(shell go env GOEXE)
BUILD = CGO_ENABLED=0 go build -trimpath -ldflags '-s -w -X github.com/ratelord/ratelord/internal/cli.version=$(VERSION)'
PLATFORMS = linux_amd64 linux_arm64 darwin_amd64 darwin_arm64 windows_amd64 windows_arm64

# The tools stay out of go.mod. Each is kept under its version, so that changing the version installs it anew.
GOLANGCI_LINT = bin/v2.15.0/golangci-lint
NFPM = bin/v2.48.0/nfpm
ACTIONLINT = bin/v1.7.12/actionlint
NODE_BIN = .ci/node_modules/.bin

.PHONY: help run build install test test-all lint lint-go lint-python lint-js lint-actions bench dist completions clean

help:
	@awk -F ':.*## ' '/^[a-z]/ && NF == 2 { printf "make %-8s %s\n", $$1, $$2 }' Makefile

run: build ## Start the proxy; ARGS are flags of `ratelord serve`
	./$(BINARY) serve $(ARGS)

build: ## Build ./ratelord
	$(BUILD) -o $(BINARY) .

install: build completions ## Install under PREFIX: /usr/local if writable, or else ~/.local
	@sh deploy/package/install $(BINARY) "$(DESTDIR)$(PREFIX)"
	@echo "Installed $(DESTDIR)$(PREFIX)/bin/$(BINARY)"
	@case ":$$PATH:" in *":$(PREFIX)/bin:"*) ;; *) echo "Add $(PREFIX)/bin to your PATH." ;; esac

test: ## Run the quick tests; PACKAGES narrows them
	@sh .ci/test quick $(PACKAGES)

test-all: ## Run every test under the race detector, with the real clients, and name those skipped
	@sh .ci/test all $(PACKAGES)

lint: lint-go lint-python lint-js lint-actions ## Check Go, Python, JavaScript and the action; needs flake8 and npm

lint-go: $(GOLANGCI_LINT)
	@unformatted=$$("$$(go env GOROOT)/bin/gofmt" -l .) && test -z "$$unformatted" || { echo "Run gofmt -w on:" $$unformatted; exit 1; }
	@for module in $$(find . -name node_modules -prune -o -name go.mod -print); do \
		echo "go mod tidy -diff, go vet and golangci-lint for $$module"; \
		(cd "$${module%/*}" && go mod tidy -diff && go vet ./... && "$(CURDIR)/$(GOLANGCI_LINT)" run --allow-serial-runners ./...) || exit; \
	done

lint-python: $(NODE_BIN)
	flake8 --max-line-length 120 --extend-exclude node_modules,build
	$(NODE_BIN)/pyright --project client/python

lint-js: $(NODE_BIN)
	$(NODE_BIN)/oxlint --deny-warnings
	$(NODE_BIN)/tsc --project .ci
	$(NODE_BIN)/tsc --project internal/daemon/admin/dashboard

# actionlint finds an action only where a repository would have it.
lint-actions: $(ACTIONLINT)
	rm -rf bin/repository && mkdir -p bin/repository/.github/workflows bin/repository/.github/actions bin/repository/.git
	cp deploy/github-actions.yaml bin/repository/.github/workflows
	cp -R deploy/action bin/repository/.github/actions/ratelord
	cd bin/repository && "$(CURDIR)/$(ACTIONLINT)"

bench: ## Measure the proxy's cost per request; ARGS are its flags
	go run ./internal/test/bench $(ARGS)

dist: completions $(NFPM) ## Write archives, .debs and checksums to dist/
	rm -rf dist bin/dist
	for platform in $(PLATFORMS); do \
		GOOS=$${platform%_*} GOARCH=$${platform#*_} $(BUILD) -o bin/dist/$$platform/ . || exit; \
	done
	sh deploy/package/pack "$(VERSION)" $(NFPM) $(PLATFORMS)

completions: build
	@mkdir -p bin/completions
	@./$(BINARY) completion bash > bin/completions/ratelord.bash
	@./$(BINARY) completion zsh > bin/completions/_ratelord
	@./$(BINARY) completion fish > bin/completions/ratelord.fish
	@./$(BINARY) completion powershell > bin/completions/ratelord.ps1

clean: ## Remove what the other targets made
	rm -rf $(BINARY) bin dist .ci/node_modules

bin/%/golangci-lint:
	GOBIN="$(CURDIR)/$(@D)" go install github.com/golangci/golangci-lint/v2/cmd/golangci-lint@$*

bin/%/actionlint:
	GOBIN="$(CURDIR)/$(@D)" go install github.com/rhysd/actionlint/cmd/actionlint@$*

bin/%/nfpm:
	GOBIN="$(CURDIR)/$(@D)" go install github.com/goreleaser/nfpm/v2/cmd/nfpm@$*

$(NODE_BIN): .ci/package-lock.json
	npm ci --prefix .ci --no-audit --no-fund
