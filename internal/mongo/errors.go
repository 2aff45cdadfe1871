package mongo

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	driver "go.mongodb.org/mongo-driver/v2/mongo"
)

// Kind sorts failures by what to do about them.
type Kind int

const (
	// Unavailable means that no answer came, or that the server cannot give one now.
	Unavailable Kind = iota
	// Denied means that the user name, the password or the user's rights are wrong.
	Denied
	// Invalid means that the server read the query, and rejects it.
	Invalid
)

// Error is any failure but the end of the caller's context.
type Error struct {
	Kind Kind
	text string
}

func (e *Error) Error() string { return e.text }

// Is says whether err is an [*Error] of this kind.
func Is(err error, kind Kind) bool {
	failure, ok := errors.AsType[*Error](err)
	return ok && failure.Kind == kind
}

const (
	codeUnauthorized = 13
	codeAuthFailed   = 18
)

// passingCodes are MongoDB's for a network failure, a time-out, a lost cursor, an election, a shutdown,
// an overload, or data that is moving between shards.
var passingCodes = []int{
	6, 7, 24, 43, 50, 89, 91, 133, 134, 175, 189, 202, 237, 262, 365, 462,
	9001, 10058, 10107, 11600, 11601, 11602, 13388, 13435, 13436,
}

// passingLabels are how the driver and newer servers say the same, whatever the code.
var passingLabels = []string{"NetworkError", "RetryableError", "SystemOverloadedError"}

func hasCode(err error, codes ...int) bool {
	failure, ok := errors.AsType[driver.ServerError](err)
	return ok && slices.ContainsFunc(codes, failure.HasErrorCode)
}

// explain keeps only the text of a driver's error.
func (d *Database) explain(err error) error {
	if err == nil {
		return nil
	}
	text := d.address.hide(err.Error())
	text, _, _ = strings.Cut(text, ", current topology:")
	refusal, answered := errors.AsType[driver.CommandError](err)
	switch {
	case hasCode(err, codeUnauthorized, codeAuthFailed) || strings.Contains(text, "auth error") && !driver.IsNetworkError(err):
		return &Error{Denied, fmt.Sprintf("MongoDB denies access (%s); check the URI's user, password and authSource", text)}
	case answered && refusal.Code != 0 && !slices.ContainsFunc(passingLabels, refusal.HasErrorLabel) && !hasCode(err, passingCodes...):
		return &Error{Invalid, "MongoDB rejects the query: " + text}
	}
	return &Error{Unavailable, fmt.Sprintf("MongoDB is unavailable (%s); check the server and the URI", text)}
}
