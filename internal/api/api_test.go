package api

import (
	"flag"
	"fmt"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
)

const (
	module  = "github.com/larderfs/larder/"
	listing = "exported.txt"
)

var add = flag.Bool("add", false, "add new names to "+listing)

var (
	internalPath = regexp.MustCompile(`(^|/)internal(/|$)`)
	// unnameable matches a type of an internal package, or an unexported one.
	unnameable = regexp.MustCompile(`\binternal[/.]|\w\.[a-z_]`)
)

type pkg struct {
	path, dir string
	files     []string
}

// importable lists the packages that others can import, and where the compiler has described each package.
func importable(t *testing.T) (packages []pkg, compiled map[string]string) {
	t.Helper()
	list := func(args ...string) (rows [][]string) {
		command := exec.Command("go", append([]string{"list"}, args...)...)
		command.Stderr = os.Stderr
		output, err := command.Output()
		if err != nil {
			t.Fatal(err)
		}
		for line := range strings.Lines(string(output)) {
			rows = append(rows, strings.Split(strings.TrimSuffix(line, "\n"), "\t"))
		}
		return rows
	}
	args := []string{"-export", "-f", "{{.ImportPath}}\t{{.Export}}"}
	for _, row := range list("-f", "{{.Name}}\t{{.ImportPath}}\t{{.Dir}}{{range .GoFiles}}\t{{.}}{{end}}", module+"...") {
		if row[0] != "main" && !internalPath.MatchString(row[1]) {
			packages, args = append(packages, pkg{row[1], row[2], row[3:]}), append(args, row[1])
		}
	}
	compiled = map[string]string{}
	for _, row := range list(args...) {
		compiled[row[0]] = row[1]
	}
	return packages, compiled
}

func TestExportedNamesAreKept(t *testing.T) {
	packages, compiled := importable(t)
	loader := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) { return os.Open(compiled[path]) })
	var now []string
	for _, p := range packages {
		loaded, err := loader.Import(p.path)
		if err != nil {
			t.Fatal(err)
		}
		for _, name := range loaded.Scope().Names() {
			for _, line := range describe(loaded.Scope().Lookup(name)) {
				now = append(now, strings.TrimPrefix(p.path, module)+": "+line)
			}
		}
	}
	text, err := os.ReadFile(listing)
	if err != nil {
		t.Fatal(err)
	}
	kept := strings.FieldsFunc(string(text), func(r rune) bool { return r == '\n' })
	for _, line := range kept {
		if !slices.Contains(now, line) {
			t.Errorf("removed or changed, which breaks its users: %s", line)
		}
	}
	for _, line := range now {
		if declaration, _, _ := strings.Cut(line, `"`); unnameable.MatchString(declaration) {
			t.Errorf("others cannot name a type in: %s", line)
		} else if !*add && !slices.Contains(kept, line) {
			t.Errorf("new; unexport it, or keep it for good with \"go test ./internal/api -add\": %s", line)
		}
	}
	if *add && !t.Failed() {
		if err := os.WriteFile(listing, []byte(strings.Join(now, "\n")+"\n"), 0o644); err != nil {
			t.Fatal(err)
		}
	}
}

// describe gives a line for a name, and one for each of its fields and methods.
func describe(object types.Object) []string {
	if !object.Exported() {
		return nil
	}
	name, text := object.Name(), typeText(object.Type())
	switch object := object.(type) {
	case *types.Const:
		if text == "untyped int" || strings.HasPrefix(name, "Default") { // a limit, a default or the format's version, which may change
			return []string{fmt.Sprint("const ", name, " ", text)}
		}
		return []string{fmt.Sprint("const ", name, " ", text, " = ", object.Val().ExactString())}
	case *types.Var:
		return []string{"var " + name + " " + text}
	case *types.Func:
		return []string{"func " + name + strings.TrimPrefix(text, "func")}
	}
	if alias, ok := object.Type().(*types.Alias); ok {
		return []string{"type " + name + " = " + typeText(alias.Rhs())}
	}
	return describeType(name, object.Type())
}

func describeType(name string, named types.Type) (lines []string) {
	switch under := named.Underlying().(type) {
	case *types.Interface: // on one line, since a further method breaks those who implement it
		var methods []string
		for method := range under.Methods() {
			methods = append(methods, method.Name()+strings.TrimPrefix(typeText(method.Type()), "func"))
		}
		return []string{"type " + name + " interface { " + strings.Join(methods, "; ") + " }"}
	case *types.Struct:
		lines = []string{"type " + name + " struct"}
		for i := range under.NumFields() {
			if field := under.Field(i); field.Exported() {
				lines = append(lines, strings.TrimSpace("field "+name+"."+field.Name()+" "+typeText(field.Type())+" "+under.Tag(i)))
			}
		}
	default:
		lines = []string{"type " + name + " " + typeText(under)}
	}
	onValue := types.NewMethodSet(named)
	for selection := range types.NewMethodSet(types.NewPointer(named)).Methods() {
		if method, receiver := selection.Obj(), name; method.Exported() {
			if onValue.Lookup(nil, method.Name()) == nil {
				receiver = "*" + name
			}
			lines = append(lines, "method ("+receiver+") "+method.Name()+strings.TrimPrefix(typeText(method.Type()), "func"))
		}
	}
	return lines
}

// typeText leaves out the names of parameters, which no caller depends on.
func typeText(t types.Type) string {
	return types.TypeString(withoutNames(t), func(p *types.Package) string { return strings.TrimPrefix(p.Path(), module) })
}

func withoutNames(t types.Type) types.Type {
	signature, ok := t.(*types.Signature)
	if !ok {
		return t
	}
	strip := func(tuple *types.Tuple) *types.Tuple {
		var bare []*types.Var
		for v := range tuple.Variables() {
			bare = append(bare, types.NewParam(token.NoPos, nil, "", withoutNames(v.Type())))
		}
		return types.NewTuple(bare...)
	}
	return types.NewSignatureType(nil, nil, nil, strip(signature.Params()), strip(signature.Results()), signature.Variadic())
}
