package tptest_test

import (
	"context"
	"fmt"

	"github.com/macfly-go/tp"
	"github.com/macfly-go/tp/tptest"
)

const api = "https://api.example.com"

func ExampleNewServer() {
	third := tptest.NewServer(tptest.Refuses)
	defer third.Close()

	_, err := tp.NewClient(api).FetchDischargeTokens(context.Background(), third.Token(api))
	fmt.Println(err != nil)
	// Output: true
}

func ExampleServer_ApproveNext() {
	third := tptest.NewServer(tptest.Waits)
	defer third.Close()
	ctx, client := context.Background(), tp.NewClient(api)

	pending, _ := client.Start(ctx, third.Token(api))
	fmt.Println(pending.Done())
	fmt.Println(third.ApproveNext(ctx), client.Resume(ctx, pending), pending.Done())
	// Output:
	// false
	// <nil> <nil> true
}

func ExampleServer_Visit() {
	third := tptest.NewServer(tptest.AsksForVisit)
	defer third.Close()
	client := tp.NewClient(api, tp.WithUserURLCallback(third.Visit))

	header, _ := client.FetchDischargeTokens(context.Background(), third.Token(api))
	fmt.Println(client.NeedsDischarge(header))
	// Output: false <nil>
}
