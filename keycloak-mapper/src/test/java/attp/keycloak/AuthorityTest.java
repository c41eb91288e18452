package attp.keycloak;

import static java.nio.charset.StandardCharsets.UTF_8;
import static org.junit.jupiter.api.Assertions.assertEquals;
import static org.junit.jupiter.api.Assertions.assertThrows;
import static org.junit.jupiter.api.Assertions.assertTrue;

import attp.keycloak.NoClaim.Reason;
import com.fasterxml.jackson.databind.JsonNode;
import com.sun.net.httpserver.HttpExchange;
import com.sun.net.httpserver.HttpHandler;
import com.sun.net.httpserver.HttpServer;
import java.io.IOException;
import java.net.InetSocketAddress;
import java.util.Base64;
import java.util.List;
import java.util.Map;
import java.util.concurrent.CopyOnWriteArrayList;
import org.apache.http.impl.client.CloseableHttpClient;
import org.apache.http.impl.client.HttpClients;
import org.junit.jupiter.api.AfterEach;
import org.junit.jupiter.api.BeforeEach;
import org.junit.jupiter.api.Test;
import org.junit.jupiter.params.ParameterizedTest;
import org.junit.jupiter.params.provider.CsvSource;
import org.keycloak.util.JsonSerialization;

/** Faults on the wire. The real authority and Keycloak meet in tests/it/keycloak. */
class AuthorityTest {
  private static final String CLAIM = "{\"attp\":{\"trust_level\":1,\"added_later\":true}}";
  private static final Agent AGENT =
      new Agent("id-1", "Zoë", List.of("attp-l2"), JsonSerialization.createObjectNode());

  private record Call(int port, String authorization, JsonNode body) {}

  private final List<Call> calls = new CopyOnWriteArrayList<>();
  private final CloseableHttpClient http = HttpClients.custom().disableAutomaticRetries().build();
  private HttpServer server;
  private volatile HttpHandler handler;

  @BeforeEach
  void start() throws IOException {
    server = HttpServer.create(new InetSocketAddress("127.0.0.1", 0), 0);
    server.createContext(
        "/",
        exchange -> {
          calls.add(
              new Call(
                  exchange.getRemoteAddress().getPort(),
                  exchange.getRequestHeaders().getFirst("Authorization"),
                  JsonSerialization.mapper.readTree(exchange.getRequestBody())));
          handler.handle(exchange);
        });
    server.start();
  }

  @AfterEach
  void stop() throws IOException {
    http.close();
    server.stop(0);
  }

  @Test
  void theAgentIsSentAndTheClaimIsPassedOnWhole() throws NoClaim {
    handler = exchange -> answer(exchange, 200, CLAIM);
    assertEquals(Map.of("trust_level", 1, "added_later", true), ask());
    Call call = calls.get(0);
    assertEquals(
        "keycloak:a%3Ab%2Bc",
        new String(Base64.getDecoder().decode(call.authorization().substring(6)), UTF_8));
    assertEquals("Zoë", call.body().path("name").asText());
    assertEquals("[\"attp-l2\"]", call.body().path("roles").toString());
  }

  @Test
  void oneConnectionServesClaimsAndRefusals() throws NoClaim {
    handler = exchange -> answer(exchange, calls.size() == 2 ? 403 : 200, CLAIM);
    ask();
    assertThrows(NoClaim.class, this::ask);
    ask();
    assertEquals(1, calls.stream().map(Call::port).distinct().count());
  }

  @Test
  void aDroppedConnectionIsTriedOnceMore() throws NoClaim {
    handler =
        exchange -> {
          if (calls.size() == 2) {
            answer(exchange, 200, CLAIM);
          }
          exchange.close();
        };
    assertEquals(1, ask().get("trust_level"));
    assertEquals(Reason.UNAVAILABLE, assertThrows(NoClaim.class, this::ask).reason());
    assertEquals(4, calls.size());
  }

  @ParameterizedTest
  @CsvSource(
      delimiter = '|',
      textBlock =
          """
      403 | {"code":"ATTP-KILL-SWITCH-ACTIVE","detail":"stopped"} | REFUSED | ATTP-KILL-SWITCH-ACTIVE: stopped
      400 | {"code":"ATTP-IDENTITY-INVALID","detail":"no team"} | REFUSED | no team
      429 | {"detail":"slow down"} | THROTTLED | slow down
      503 | {"detail":"no store"} | UNAVAILABLE | no store
      502 | <html>Bad Gateway</html> | UNAVAILABLE | 502
      401 | {"detail":"wrong secret"} | MISCONFIGURED | wrong secret
      403 | {"code":"ATTP-FORBIDDEN","detail":"no mapper_for"} | MISCONFIGURED | no mapper_for
      307 | {} | MISCONFIGURED | 307
      200 | <html>Welcome</html> | MISCONFIGURED | no claim
      200 | {"attp":{"trust_level":"4"}} | MISCONFIGURED | no claim
      """)
  void anAnswerWithoutAClaimSaysWhy(int status, String body, Reason reason, String message) {
    handler =
        exchange -> {
          exchange.getResponseHeaders().set("Location", "/elsewhere");
          answer(exchange, status, body);
        };
    NoClaim error = assertThrows(NoClaim.class, this::ask);
    assertEquals(reason, error.reason());
    assertTrue(error.getMessage().contains(message), error.getMessage());
    assertEquals(1, calls.size());
  }

  @Test
  void anOversizedAnswerIsNotRead() {
    handler = exchange -> answer(exchange, 200, " ".repeat(70_000) + CLAIM);
    assertEquals(Reason.MISCONFIGURED, assertThrows(NoClaim.class, this::ask).reason());
  }

  @Test
  void silenceIsAnOutage() {
    handler = exchange -> {};
    NoClaim error = assertThrows(NoClaim.class, () -> ask("50"));
    assertEquals(Reason.UNAVAILABLE, error.reason());
    assertTrue(error.getMessage().contains("Read timed out"), error.getMessage());
  }

  private Map<String, Object> ask() throws NoClaim {
    return ask("60000");
  }

  private Map<String, Object> ask(String readTimeoutMs) throws NoClaim {
    Map<String, String> config =
        Map.of(
            "attp.authority.url",
            "http://127.0.0.1:" + server.getAddress().getPort(),
            "attp.connect.timeout.ms",
            "60000",
            "attp.read.timeout.ms",
            readTimeoutMs);
    return new Authority(http, new Settings(config, name -> null), "a:b+c").claimFor(AGENT, true);
  }

  private static void answer(HttpExchange exchange, int status, String body) throws IOException {
    byte[] bytes = body.getBytes(UTF_8);
    exchange.sendResponseHeaders(status, bytes.length);
    exchange.getResponseBody().write(bytes);
    exchange.close();
  }
}
