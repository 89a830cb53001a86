// Reads a Kubernetes object as JSON, and prints how Flux's and Argo CD's own checks judge it.
package main

import (
	"fmt"
	"io"
	"log"
	"os"

	lua "github.com/yuin/gopher-lua"
	"k8s.io/apimachinery/pkg/apis/meta/v1/unstructured"
	"sigs.k8s.io/cli-utils/pkg/kstatus/status"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: gitops-health HEALTH-SCRIPT <OBJECT")
	}
	object, err := io.ReadAll(os.Stdin)
	if err != nil {
		log.Fatal(err)
	}
	verdicts, err := judge(os.Args[1], object)
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println(verdicts)
}

// judge returns kstatus's verdict, and then the script's verdict and message.
func judge(script string, text []byte) (string, error) {
	var object unstructured.Unstructured
	if err := object.UnmarshalJSON(text); err != nil {
		return "", err
	}
	flux, err := status.Compute(&object)
	if err != nil {
		return "", err
	}
	// Argo CD uses this interpreter, with a few more libraries that the script must do without.
	state := lua.NewState(lua.Options{SkipOpenLibs: true})
	defer state.Close()
	lua.OpenBase(state)
	state.SetGlobal("obj", toLua(state, object.Object))
	if err := state.DoFile(script); err != nil {
		return "", err
	}
	argo := state.CheckTable(-1)
	return fmt.Sprintf("%s %s: %s", flux.Status, argo.RawGetString("status"), argo.RawGetString("message")), nil
}

func toLua(state *lua.LState, value any) lua.LValue {
	switch value := value.(type) {
	case bool:
		return lua.LBool(value)
	case string:
		return lua.LString(value)
	case int64:
		return lua.LNumber(value)
	case float64:
		return lua.LNumber(value)
	case []any:
		list := state.NewTable()
		for _, item := range value {
			list.Append(toLua(state, item))
		}
		return list
	case map[string]any:
		table := state.NewTable()
		for name, item := range value {
			table.RawSetString(name, toLua(state, item))
		}
		return table
	}
	return lua.LNil
}
