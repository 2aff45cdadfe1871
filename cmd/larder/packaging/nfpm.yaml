# dist.sh runs nfpm in the folder where it has gathered these files.
name: larder
version: ${VERSION}
arch: ${ARCH}
section: utils
priority: optional
maintainer: The Larder authors
homepage: https://github.com/larderfs/larder
license: MIT
description: |-
  encrypted, size-bounded caching filesystem
  Larder mounts a folder. What is put in it is compressed, hashed, encrypted,
  kept in a cache that never outgrows its limit, and sent to a folder or to S3.
depends: [fuse3]
recommends: [ca-certificates]
contents:
  - { src: larder, dst: /usr/bin/larder, file_info: { mode: 0755 } }
  - { src: ../bin/larder, dst: /usr/sbin/mount.fuse.larder, type: symlink, file_info: { mode: 0777 } }
  - { src: system.service, dst: /usr/lib/systemd/system/larder@.service }
  - { src: user.service, dst: /usr/lib/systemd/user/larder@.service }
  - { dst: /etc/larder, type: dir }
  - { src: man1/*, dst: /usr/share/man/man1/ }
  - { src: man8/*, dst: /usr/share/man/man8/ }
  - { src: bash, dst: /usr/share/bash-completion/completions/larder }
  - { src: fish, dst: /usr/share/fish/vendor_completions.d/larder.fish }
  - { src: zsh, dst: /usr/share/zsh/vendor-completions/_larder, packager: deb }
  - { src: zsh, dst: /usr/share/zsh/site-functions/_larder, packager: rpm }
  - { src: doc, dst: /usr/share/doc/larder, type: tree }
