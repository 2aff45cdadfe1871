package main

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/larderfs/larder/cmd/larder/internal/config"
	"github.com/larderfs/larder/cmd/larder/internal/control"
	"github.com/larderfs/larder/cmd/larder/internal/mounts"
	"github.com/larderfs/larder/cmd/larder/internal/secret"
)

const revokesNothing = "This revokes nothing from someone who kept the old secret and the old wrapped key."

func passwdCommand() *cobra.Command {
	var keyFile string
	command := &cobra.Command{
		Use:   "passwd DIR",
		Short: "Change the secret of a live mount",
		Long: "Wrap the master key under a new secret, here and on the remote. No data is rewritten, and no key file either.\n" +
			"The new secret comes from --new-key-file, else $" + secret.NewVariable + ", else it is asked for or read from standard input.\n" +
			revokesNothing,
		Example: "  larder passwd ~/larder\n  larder passwd ~/larder --new-key-file ~/keys/new",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			if command.Flags().Changed("new-key-file") && keyFile == "" {
				return errors.New("--new-key-file is empty; name the file that holds the new secret")
			}
			return failed(changeSecret(command.Context(), args[0], keyFile))
		},
	}
	command.Flags().StringVar(&keyFile, "new-key-file", "", "read the new secret from `FILE` (also spelt --key-file)")
	command.Flags().SetNormalizeFunc(func(_ *pflag.FlagSet, name string) pflag.NormalizedName {
		if name == "key-file" {
			name = "new-key-file"
		}
		return pflag.NormalizedName(name)
	})
	return command
}

func changeSecret(ctx context.Context, dir, keyFile string) error {
	m, err := findMountPoint(dir, "passwd")
	if err != nil {
		return err
	}
	status, err := askStatus(ctx, m) // before anything is typed
	if err == nil && status.ReadOnly {
		err = errors.New("it is read-only; mount it without --read-only")
	}
	if err != nil {
		return fmt.Errorf("cannot change the secret of %s: %w", m.Point, err)
	}
	howToMount := "--ask-passphrase, or with the new passphrase in " + secret.Variable
	if keyFile != "" {
		if keyFile, err = placeOfNewKey(keyFile, m.Point, m.CacheDir, status.Remote); err != nil {
			return err
		}
		howToMount = "--key-file " + printable(keyFile) + ", and back that file up"
	}
	newSecret, err := secret.FindNew(keyFile)
	if err != nil {
		return err
	}
	if _, err := call(ctx, m, control.Request{Op: control.ChangeSecret, Secret: newSecret.Bytes}); err != nil {
		return fmt.Errorf("cannot change the secret of %s: %w. Keep both secrets until this has succeeded", m.Point, err)
	}
	fmt.Printf("Changed the secret of %s\nFrom now on, mount with %s.\nNo key file was rewritten. %s\n", printable(m.Point), howToMount, revokesNothing)
	return nil
}

// placeOfNewKey returns a key file's absolute path, unless it lies in a folder that it would unlock.
func placeOfNewKey(keyFile string, folders ...string) (string, error) {
	keyFile, err := config.AbsolutePath(keyFile, ".")
	if err != nil {
		return "", err
	}
	for _, folder := range folders {
		if filepath.IsAbs(folder) && mounts.Within(mounts.RealPath(keyFile), mounts.RealPath(folder)) {
			return "", fmt.Errorf("the key %s must not lie inside the mount, the cache folder or the remote; move it elsewhere", keyFile)
		}
	}
	return keyFile, nil
}
