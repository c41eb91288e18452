package attp.keycloak;

import static java.nio.charset.StandardCharsets.UTF_8;

import attp.keycloak.NoClaim.Reason;
import com.fasterxml.jackson.core.type.TypeReference;
import com.fasterxml.jackson.databind.JsonNode;
import com.fasterxml.jackson.databind.node.MissingNode;
import java.io.IOException;
import java.net.SocketException;
import java.net.URLEncoder;
import java.util.Base64;
import java.util.Map;
import java.util.Set;
import org.apache.http.HttpEntity;
import org.apache.http.HttpHeaders;
import org.apache.http.NoHttpResponseException;
import org.apache.http.client.config.RequestConfig;
import org.apache.http.client.methods.CloseableHttpResponse;
import org.apache.http.client.methods.HttpPost;
import org.apache.http.entity.ByteArrayEntity;
import org.apache.http.entity.ContentType;
import org.apache.http.impl.client.CloseableHttpClient;
import org.keycloak.util.JsonSerialization;

/** The call to {@code POST /v1/mapper/claims}. */
final class Authority {
  private static final int MAX_ANSWER_BYTES = 64 * 1024;
  private static final Set<String> AGENT_REFUSALS =
      Set.of("ATTP-KILL-SWITCH-ACTIVE", "ATTP-IDENTITY-INVALID");
  private static final TypeReference<Map<String, Object>> OBJECT = new TypeReference<>() {};

  private final CloseableHttpClient http;
  private final Settings settings;
  private final String secret;

  Authority(CloseableHttpClient http, Settings settings, String secret) {
    this.http = http;
    this.settings = settings;
    this.secret = secret;
  }

  /**
   * The agent's live {@code attp} claim.
   *
   * @param issuing whether it goes into a new token, which the authority then audits and counts
   */
  Map<String, Object> claimFor(Agent agent, boolean issuing) throws NoClaim {
    Answer answer;
    try {
      answer = send(request(agent, issuing));
    } catch (IOException e) {
      throw new NoClaim(Reason.UNAVAILABLE, settings.endpoint + " gave no answer: " + e);
    }
    JsonNode claim = answer.body().path("attp");
    if (answer.status() != 200 || !claim.path("trust_level").isInt()) {
      throw refusal(answer);
    }
    return JsonSerialization.mapper.convertValue(claim, OBJECT);
  }

  private record Answer(int status, JsonNode body) {}

  private HttpPost request(Agent agent, boolean issuing) throws IOException {
    HttpPost post = new HttpPost(settings.endpoint);
    post.setConfig(
        RequestConfig.custom()
            .setConnectionRequestTimeout(settings.connectTimeoutMs)
            .setConnectTimeout(settings.connectTimeoutMs)
            .setSocketTimeout(settings.readTimeoutMs)
            .setRedirectsEnabled(false)
            .setAuthenticationEnabled(false)
            .build());
    // RFC 6749 section 2.3.1: both halves are form-encoded first.
    String credentials =
        URLEncoder.encode(settings.clientId, UTF_8) + ":" + URLEncoder.encode(secret, UTF_8);
    post.setHeader(
        HttpHeaders.AUTHORIZATION,
        "Basic " + Base64.getEncoder().encodeToString(credentials.getBytes(UTF_8)));
    Map<String, Object> body =
        Map.of(
            "subject",
            agent.subject(),
            "name",
            agent.name(),
            "roles",
            agent.roles(),
            "claims",
            agent.claims(),
            "issuing",
            issuing);
    post.setEntity(
        new ByteArrayEntity(
            JsonSerialization.writeValueAsBytes(body), ContentType.APPLICATION_JSON));
    return post;
  }

  private Answer send(HttpPost post) throws IOException {
    try {
      return sendOnce(post);
    } catch (NoHttpResponseException | SocketException e) {
      // The other side closed a kept-alive connection just as it was reused. Asking twice is safe.
      return sendOnce(post);
    }
  }

  private Answer sendOnce(HttpPost post) throws IOException {
    try (CloseableHttpResponse response = http.execute(post)) {
      HttpEntity entity = response.getEntity();
      // Reading to the end returns the connection to the pool; stopping short closes it.
      byte[] body = entity == null ? new byte[0] : entity.getContent().readNBytes(MAX_ANSWER_BYTES);
      return new Answer(response.getStatusLine().getStatusCode(), parse(body));
    }
  }

  /** A proxy's error page is not JSON, and its status still says what happened. */
  private static JsonNode parse(byte[] body) {
    try {
      return JsonSerialization.mapper.readTree(body);
    } catch (IOException e) {
      return MissingNode.getInstance();
    }
  }

  private NoClaim refusal(Answer answer) {
    int status = answer.status();
    String detail = answer.body().path("detail").asText("no claim");
    String code = answer.body().path("code").asText("");
    if (AGENT_REFUSALS.contains(code)) {
      return new NoClaim(Reason.REFUSED, code + ": " + detail);
    }
    if (status == 429) {
      return new NoClaim(Reason.THROTTLED, detail);
    }
    return new NoClaim(
        status >= 500 ? Reason.UNAVAILABLE : Reason.MISCONFIGURED,
        settings.endpoint + " answered " + status + ": " + detail);
  }
}
