package main

import (
	"context"
	"errors"
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/larderfs/larder/cmd/larder/internal/control"
)

const day = 24 * time.Hour

func gcCommand() *cobra.Command {
	grace := age(7 * day)
	command := &cobra.Command{
		Use:   "gc DIR",
		Short: "Reclaim the room of deleted data on the remote",
		Long: "Rewrite mostly dead packs, empty old commits, and retire what is no longer needed. What was retired at least\n" +
			"--older-than ago is deleted, so that other machines have time to catch up. It is safe to interrupt.",
		Example: "  larder gc ~/larder\n  larder gc ~/larder --older-than 0s",
		Args:    oneFolder,
		RunE: func(command *cobra.Command, args []string) error {
			return failed(collect(command.Context(), args[0], grace))
		},
	}
	command.Flags().Var(&grace, "older-than", "delete what was retired `D` ago, such as 30d or 12h; 0s deletes in the same run")
	return command
}

func collect(ctx context.Context, dir string, grace age) error {
	m, err := findMountPoint(dir, "gc")
	if err != nil {
		return err
	}
	var reply control.Reply
	status, err := askStatus(ctx, m)
	if err == nil {
		reply, err = call(ctx, m, control.Request{Op: control.Collect, Grace: time.Duration(grace)})
	}
	if err != nil {
		return fmt.Errorf("cannot reclaim room for %s: %w", m.Point, err)
	}
	if status.Remote == "" {
		fmt.Println("Reclaimed room in the cache; there is no remote")
		return nil
	}
	report := reply.Collected
	fmt.Printf("Rewrote %s, emptied %s, deleted %s (%s)\n", count(report.Rewritten, "pack"),
		count(report.Emptied, "commit"), count(report.Deleted, "object"), size(report.DeletedBytes))
	if report.Waiting > 0 {
		fmt.Printf("Retired, and left for a gc in up to %s: %s (%s)\n", &grace, count(report.Waiting, "object"), size(report.WaitingBytes))
	}
	return nil
}

// age is a flag for a Go duration that may start with days.
type age time.Duration

var leadingDays = regexp.MustCompile(`^(\d+(?:\.\d+)?)d(.*)$`)

func (a *age) Type() string { return "duration" }

func (a *age) String() string {
	if d := time.Duration(*a); d == 0 || d%day != 0 {
		return d.String()
	}
	return fmt.Sprintf("%dd", *a/age(day))
}

func (a *age) Set(text string) error {
	var days float64
	text = strings.TrimSpace(text)
	if parts := leadingDays.FindStringSubmatch(text); parts != nil {
		days, _ = strconv.ParseFloat(parts[1], 64) // out of range gives infinity, which is refused below
		text = "0s" + parts[2]
	}
	rest, err := time.ParseDuration(text)
	if err != nil || rest < 0 || days*float64(day)+float64(rest) >= math.MaxInt64 {
		return errors.New("it is not a length of time; write one like 7d, 12h or 0s")
	}
	*a = age(time.Duration(days*float64(day)) + rest)
	return nil
}
