// An example for go-redis. It stores each line of its input under that key, and prints what a script reads back.
package main

import (
	"bufio"
	"context"
	"fmt"
	"net"
	"os"
	"time"

	"github.com/redis/go-redis/v9"
)

var read = redis.NewScript("return redis.call('GET', KEYS[1])")

func connect(mode, address, password string) redis.UniversalClient {
	switch mode {
	case "cluster":
		return redis.NewClusterClient(&redis.ClusterOptions{
			Addrs:    []string{address},
			Password: password,
			// A host that goes dark sends no redirect, so only a reload finds its successor.
			ClusterStateReloadInterval: 5 * time.Second,
		})
	case "sentinel":
		return redis.NewFailoverClient(&redis.FailoverOptions{
			SentinelAddrs:    []string{address},
			MasterName:       "mymaster",
			Password:         password,
			SentinelPassword: password,
		})
	default:
		return redis.NewClient(&redis.Options{Addr: address, Password: password})
	}
}

func store(ctx context.Context, client redis.UniversalClient, key string) (string, error) {
	if err := client.Set(ctx, key, key, time.Hour).Err(); err != nil {
		return "", err
	}
	return read.Run(ctx, client, []string{key}).Text()
}

func main() {
	address := net.JoinHostPort(os.Getenv("REDIS_HOST"), os.Getenv("REDIS_PORT"))
	client := connect(os.Getenv("REDIS_MODE"), address, os.Getenv("REDIS_PASSWORD"))
	defer client.Close()
	for lines := bufio.NewScanner(os.Stdin); lines.Scan(); {
		if value, err := store(context.Background(), client, lines.Text()); err != nil {
			fmt.Println("error:", err)
		} else {
			fmt.Println(value)
		}
	}
}
