version: "2"

linters:
  default: standard
  enable:
    - bodyclose
    - copyloopvar
    - depguard
    - durationcheck
    - errorlint
    - gocritic
    - intrange
    - misspell
    - nilerr
    - nolintlint
    - revive
    - unconvert
    - usestdlibvars
    - wastedassign
  settings:
    nolintlint:
      require-explanation: true
      require-specific: true
    depguard: # cmd → fs → cache → remote, crypto
      rules:
        fuse:
          files: ["!${base-path}/fs/**", "!${base-path}/test/**"]
          deny:
            - { pkg: github.com/hanwen/go-fuse, desc: only fs/ speaks FUSE }
        fs:
          files: ["${base-path}/fs/**"]
          deny:
            - { pkg: github.com/larderfs/larder/cmd, desc: imports go down only }
        cache:
          files: ["${base-path}/cache/**"]
          deny:
            - { pkg: github.com/larderfs/larder/cmd, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/fs, desc: imports go down only }
        remote:
          files: ["${base-path}/remote/**"]
          deny:
            - { pkg: github.com/larderfs/larder/cmd, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/fs, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/cache, desc: imports go down only }
        internal:
          files: ["${base-path}/internal/**"]
          deny:
            - { pkg: github.com/larderfs/larder/cmd, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/fs, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/cache, desc: imports go down only }
        crypto:
          files: ["${base-path}/crypto/**"]
          deny:
            - { pkg: github.com/larderfs/larder/cmd, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/fs, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/cache, desc: imports go down only }
            - { pkg: github.com/larderfs/larder/remote, desc: imports go down only }
  exclusions:
    rules:
      # A deferred Close is for handles with nothing to lose. Written files check theirs.
      - linters: [errcheck]
        source: '^\s*defer [\w.]+\.Close\(\)'

formatters:
  enable: [gofmt]

issues:
  max-issues-per-linter: 0
  max-same-issues: 0

run:
  relative-path-mode: cfg
