// Pays each amount with Apollo Client, and prints what an application would have to show for it.
import { ApolloClient, gql, HttpLink, InMemoryCache } from "@apollo/client";

const { uri, payments } = JSON.parse(process.argv[2]);
const client = new ApolloClient({ link: new HttpLink({ uri }), cache: new InMemoryCache() });
const mutation = gql`mutation Pay($amount: Int) { pay(amount: $amount) }`;

const shown = [];
for (const [token, amount] of payments) {
  const context = { headers: { authorization: `Bearer ${token}` } };
  shown.push(await client.mutate({ mutation, variables: { amount }, context }).then(
    ({ data }) => data,
    (error) => ({ message: error.message, code: error.errors?.[0].extensions.code }),
  ));
}
console.log(JSON.stringify(shown));
