package config

import (
	"errors"
	"fmt"
	"math"
	"reflect"
	"strconv"
	"strings"
	"time"
)

// setIn sets the field of a source's settings whose toml tag is the key. Its errors quote no text that may be secret.
func (v Value) setIn(config reflect.Value) error {
	var keys []string
	for field, value := range config.Fields() {
		key, _, _ := strings.Cut(field.Tag.Get("toml"), ",")
		if key != "" && key == v.Key {
			return v.set(value)
		} else if key != "" {
			keys = append(keys, key)
		}
	}
	return unknownKeyError{v.Key, nearest(v.Key, keys)}
}

type unknownKeyError struct{ key, nearest string }

func (e unknownKeyError) Error() string {
	return fmt.Sprintf("unknown key %q; the nearest is %q", e.key, e.nearest)
}

func (v Value) set(field reflect.Value) error {
	isTable := field.Kind() == reflect.Map
	switch {
	case isTable && v.Field == "":
		return fmt.Errorf(`%s is a table; write %[1]s = { Name = "value" }`, v.Key)
	case isTable:
		if field.IsNil() {
			field.Set(reflect.MakeMap(field.Type()))
		}
		field.SetMapIndex(reflect.ValueOf(v.Field), reflect.ValueOf(v.Text))
		return nil
	case v.Field != "":
		return fmt.Errorf("%q takes a single value", v.Key)
	case field.Kind() == reflect.String:
		field.SetString(v.Text)
		return nil
	case field.Kind() == reflect.Pointer:
		field.Set(reflect.New(field.Type().Elem()))
		return v.set(field.Elem())
	}
	if err := setNumber(field, strings.TrimSpace(v.Text)); err != nil {
		return fmt.Errorf("%s = %q: %w", v.Key, v.Text, err)
	}
	return nil
}

func setNumber(field reflect.Value, text string) error {
	switch {
	case field.Type() == reflect.TypeFor[time.Duration]():
		var d Duration
		err := d.Set(text)
		field.SetInt(int64(d))
		return err
	case field.CanInt():
		n, err := strconv.ParseInt(text, 10, field.Type().Bits())
		if field.SetInt(n); err != nil {
			return errors.New("it is not a whole number")
		}
	case field.CanFloat():
		n, err := strconv.ParseFloat(text, 64)
		if field.SetFloat(n); err != nil || math.IsNaN(n) || math.IsInf(n, 0) {
			return errors.New("it is not a number; write one like 0.9")
		}
	default:
		set, err := strconv.ParseBool(text)
		if field.SetBool(set); err != nil {
			return errors.New("choose true or false")
		}
	}
	return nil
}
