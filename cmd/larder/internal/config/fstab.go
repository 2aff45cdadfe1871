package config

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/pflag"
)

var (
	// genericOptions are for mount(8) and systemd, or ask for what every mount does or none can.
	genericOptions = strings.Fields(`defaults auto noauto nofail _netdev comment user nouser users nousers owner noowner
		group nogroup dev nodev suid nosuid exec async atime noatime diratime nodiratime relatime norelatime strictatime
		nostrictatime lazytime nolazytime iversion noiversion mand nomand silent loud symfollow uhelper helper
		default_permissions subtype fsname nonempty`)
	// unmetOptions are generic too, but whoever gives one may rely on it.
	unmetOptions = []string{"noexec", "sync", "dirsync", "nosymfollow"}
	// noRemote are the sources of an fstab line that name no remote.
	noRemote = []string{"none", "larder", ""}
)

// Fstab is a line of fstab(5), as mount(8) hands it over.
type Fstab struct {
	// Source is the remote.
	Source  string
	Options []string
	// Sloppy lets unknown options pass.
	Sloppy bool
}

// SetFlags sets the flags that [Flags] declared. It returns the options that will not have their effect.
func (f Fstab) SetFlags(flags *pflag.FlagSet) (unmet []string, err error) {
	options, err := splitOptions(strings.Join(f.Options, ","))
	if err != nil {
		return nil, err
	}
	for _, option := range options {
		name, value, hasValue := strings.Cut(option, "=")
		switch flag := flags.Lookup(normalKey(name)); {
		case name == "ro":
			err = flags.Set("read-only", "true")
		case name == "rw": // mount(8) adds it to whatever lacks ro, so it must not undo read-only
		case name == "remount":
			err = errors.New("a mount cannot be changed while it is up; unmount it, and mount it again")
		case name == "foreground":
			err = errors.New("mount must return, so it takes no foreground; use \"larder mount --foreground\"")
		case name == "setuid":
			err = errors.New("only mount.fuse3 takes setuid; write the type as fuse, and the source as larder#SOURCE")
		case flag != nil:
			err = setOption(flags, flag, value, hasValue)
		case slices.Contains(genericOptions, name) || strings.HasPrefix(strings.ToLower(name), "x-"):
		case f.Sloppy || slices.Contains(unmetOptions, name):
			unmet = append(unmet, name)
		default:
			err = fmt.Errorf("unknown option %q; the nearest is %q", name, NearestFlag(normalKey(name), flags))
		}
		if err != nil {
			return nil, err
		}
	}
	return unmet, f.setRemote(flags)
}

func (f Fstab) setRemote(flags *pflag.FlagSet) error {
	source := strings.TrimPrefix(f.Source, "larder#")
	switch {
	case slices.Contains(noRemote, source):
		return nil
	case flags.Changed("remote"):
		return errors.New("the source and the option remote both name the remote; write the source as none, or drop the option")
	case !strings.ContainsAny(source, "/:"): // a mere label would become a folder wherever mount was run
		return fmt.Errorf("the source %q is no remote; write a folder's full path, s3://BUCKET/PREFIX, or none", source)
	}
	return flags.Set("remote", source)
}

func setOption(flags *pflag.FlagSet, flag *pflag.Flag, value string, hasValue bool) error {
	if !hasValue {
		if value = flag.NoOptDefVal; value == "" {
			return fmt.Errorf("the option %s needs a value, as in %[1]s=VALUE", flag.Name)
		}
	}
	return flags.Set(flag.Name, value)
}

// splitOptions cuts at commas outside double quotes, and drops the quotes.
func splitOptions(text string) ([]string, error) {
	if strings.Count(text, `"`)%2 != 0 {
		return nil, errors.New("a quote in the options is not closed")
	}
	options := []string{""}
	for i, part := range strings.Split(text, `"`) {
		pieces := []string{part}
		if i%2 == 0 {
			pieces = strings.Split(part, ",")
		}
		options[len(options)-1] += pieces[0]
		options = append(options, pieces[1:]...)
	}
	return slices.DeleteFunc(options, func(option string) bool { return option == "" }), nil
}
