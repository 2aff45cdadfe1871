#!/bin/sh
# dist.sh NFPM [VERSION]
# Writes the binaries, the packages and their checksums into dist/. Run it from the top of the checkout.
set -eu
umask 022
export CGO_ENABLED=0
nfpm=$(realpath "$1")
packaging=$(realpath "$(dirname "$0")")

# v1.2.3 at that tag, v1.2.3+4.gabcdef0 four commits later, and v0.0.0+gabcdef0 before any tag.
describe() {
	if git describe --tags --match 'v[0-9]*' >/dev/null 2>&1; then
		git describe --tags --match 'v[0-9]*' | sed -E 's/-([0-9]+)-(g[0-9a-f]+)$/+\1.\2/'
	else
		git log -1 --format=v0.0.0+g%h 2>/dev/null || echo v0.0.0
	fi
}
VERSION=${2:-$(describe)}
VERSION=${VERSION#v}
if ! echo "$VERSION" | grep -Eqx '[0-9]+\.[0-9]+\.[0-9]+([-+][0-9A-Za-z.+-]+)?'; then
	echo "VERSION must be like v1.2.3 or v1.2.3-rc.1" >&2
	exit 2
fi
SOURCE_DATE_EPOCH=${SOURCE_DATE_EPOCH:-$(git log -1 --format=%ct 2>/dev/null || date +%s)}
export VERSION SOURCE_DATE_EPOCH

build() { go build -trimpath -ldflags "-s -w -X main.version=v$VERSION" -o "$1" ./cmd/larder; }

# The binaries hold these modules, whose licences ask to go with them.
notices() {
	cat LICENSE
	GOOS=linux go list -deps -f '{{with .Module}}{{if not .Main}}{{.Path}} {{.Dir}}{{end}}{{end}}' ./cmd/larder | sort -u |
		while read -r module dir; do
			printf '\n==== %s\n\n' "$module"
			find "$dir" -maxdepth 1 -type f \( -iname 'licen[cs]e*' -o -iname 'copying*' -o -iname 'notice*' \) | sort |
				while read -r file; do cat "$file"; done
		done
}

stage=$(mktemp -d)
trap 'rm -rf "$stage"' EXIT
rm -rf dist
mkdir dist "$stage/doc"
dist=$(realpath dist)

build "$stage/larder"
"$stage/larder" manpages "$stage"
gzip -9n "$stage"/man?/*
for shell in bash fish zsh; do
	"$stage/larder" completion $shell >"$stage/$shell"
done
notices >dist/LICENSES.txt
cp dist/LICENSES.txt "$stage/doc/copyright"
cp -R README.md docs "$stage/doc"
cp "$packaging"/*.service "$stage"
chmod -R u=rwX,go=rX "$stage"

for ARCH in amd64 arm64; do
	export ARCH
	name=$dist/larder_${VERSION}_linux_$ARCH
	(export GOOS=linux GOARCH=$ARCH && build "$name")
	cp "$name" "$stage/larder"
	for kind in deb rpm; do
		(cd "$stage" && "$nfpm" package --config "$packaging/nfpm.yaml" --packager $kind --target "$name.$kind")
	done
done
cd dist
sha256sum larder_* LICENSES.txt >checksums.txt
