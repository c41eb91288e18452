package attp.keycloak;

import static org.keycloak.provider.ProviderConfigProperty.BOOLEAN_TYPE;
import static org.keycloak.provider.ProviderConfigProperty.LIST_TYPE;
import static org.keycloak.provider.ProviderConfigProperty.PASSWORD;
import static org.keycloak.provider.ProviderConfigProperty.STRING_TYPE;

import java.net.URI;
import java.net.URISyntaxException;
import java.util.Arrays;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import java.util.function.Function;
import java.util.function.UnaryOperator;
import java.util.stream.Collectors;
import org.keycloak.provider.ProviderConfigProperty;

/** One mapper's settings: the admin console's form, and the checked values from it. */
final class Settings {
  static final ProviderConfigProperty MODE =
      new ProviderConfigProperty(
          "attp.mode",
          "Mode",
          "live: ask the authority, so that demotions and kill switches count. roles-only: take the level from the realm roles attp-l0 to attp-l4 (or mcps-l0 to mcps-l4), with the protocol's default limits and no authority.",
          LIST_TYPE,
          "live",
          "live",
          "roles-only");
  static final ProviderConfigProperty URL =
      new ProviderConfigProperty(
          "attp.authority.url",
          "Authority URL",
          "Where Keycloak reaches the authority, such as https://attp.example. If empty: the server's environment variable ATTP_AUTHORITY_URL, or else http://127.0.0.1:8470.",
          STRING_TYPE,
          null);
  static final ProviderConfigProperty CLIENT_ID =
      new ProviderConfigProperty(
          "attp.client.id",
          "Authority client ID",
          "The id of the [[clients]] entry in attp.toml whose mapper_for names this realm.",
          STRING_TYPE,
          "keycloak");
  static final ProviderConfigProperty SECRET =
      new ProviderConfigProperty(
          "attp.client.secret",
          "Authority client secret",
          "That client's secret, best as a reference to Keycloak's vault: ${vault.NAME}. A secret typed here is stored in the realm and appears in its exports. If empty, it is read from the environment.",
          PASSWORD,
          null,
          true);
  static final ProviderConfigProperty SECRET_VARIABLE =
      new ProviderConfigProperty(
          "attp.client.secret.env",
          "Environment variable for the secret",
          "The server's environment variable that holds the secret when the field above is empty. Its name must start with ATTP_MAPPER_.",
          STRING_TYPE,
          "ATTP_MAPPER_SECRET");
  static final ProviderConfigProperty ON_OUTAGE =
      new ProviderConfigProperty(
          "attp.on.outage",
          "When the authority is unreachable",
          "no-token: the token request fails with 503. l0-claim: the token is issued and says L0, with no scopes. The role's level is never used in its place.",
          LIST_TYPE,
          "no-token",
          "no-token",
          "l0-claim");
  static final ProviderConfigProperty CONNECT_TIMEOUT =
      new ProviderConfigProperty(
          "attp.connect.timeout.ms",
          "Connect timeout (ms)",
          "How long to wait for a connection to the authority, from 1 to 60000.",
          STRING_TYPE,
          "1000");
  static final ProviderConfigProperty READ_TIMEOUT =
      new ProviderConfigProperty(
          "attp.read.timeout.ms",
          "Read timeout (ms)",
          "How long to wait for the authority's answer, from 1 to 60000.",
          STRING_TYPE,
          "3000");
  static final ProviderConfigProperty SCOPES =
      new ProviderConfigProperty(
          "attp.scopes",
          "Scopes in roles-only mode",
          "The actions to list in the claim, separated by commas. In live mode the authority decides them.",
          STRING_TYPE,
          null);
  static final ProviderConfigProperty SERVICE_ACCOUNTS_ONLY =
      new ProviderConfigProperty(
          "attp.service.accounts.only",
          "Service accounts only",
          "When on, users other than service accounts get no claim and are never enrolled as agents. When off, such a user is an agent if they have an attp role, and otherwise gets an L0 claim without the authority being asked.",
          BOOLEAN_TYPE,
          "false");

  static final List<ProviderConfigProperty> FORM =
      List.of(
          MODE,
          URL,
          CLIENT_ID,
          SECRET,
          SECRET_VARIABLE,
          ON_OUTAGE,
          CONNECT_TIMEOUT,
          READ_TIMEOUT,
          SCOPES,
          SERVICE_ACCOUNTS_ONLY);

  /**
   * A realm's administrator chooses both the variable and the URL it is sent to, so without this
   * limit they could read the server's own secrets, such as its database password.
   */
  private static final String VARIABLE_PREFIX = "ATTP_MAPPER_";

  private static final int MAX_TIMEOUT_MS = 60_000;

  final boolean rolesOnly;
  final boolean l0OnOutage;
  final boolean serviceAccountsOnly;
  final URI endpoint;
  final String clientId;
  final int connectTimeoutMs;
  final int readTimeoutMs;
  final String scopes;

  private final Map<String, String> config;
  private final UnaryOperator<String> environment;

  Settings(Map<String, String> config, UnaryOperator<String> environment) throws NoClaim {
    this.config = config == null ? Map.of() : config;
    this.environment = environment;
    rolesOnly = choice(MODE).equals("roles-only");
    l0OnOutage = choice(ON_OUTAGE).equals("l0-claim");
    serviceAccountsOnly = Boolean.parseBoolean(text(SERVICE_ACCOUNTS_ONLY));
    endpoint = endpoint();
    clientId = text(CLIENT_ID);
    connectTimeoutMs = timeout(CONNECT_TIMEOUT);
    readTimeoutMs = timeout(READ_TIMEOUT);
    scopes =
        Arrays.stream(text(SCOPES).split("[,\\s]+"))
            .filter(scope -> !scope.isEmpty())
            .collect(Collectors.joining(","));
    if (!text(SECRET_VARIABLE).startsWith(VARIABLE_PREFIX)) {
      throw wrong(SECRET_VARIABLE, "must start with " + VARIABLE_PREFIX);
    }
  }

  /**
   * The client secret, read anew for each call so that a rotated one counts at once.
   *
   * @param vault resolves a vault reference, and returns any other text as it is
   */
  String secret(Function<String, Optional<String>> vault) throws NoClaim {
    String setting = text(SECRET);
    if (setting.isEmpty()) {
      String variable = text(SECRET_VARIABLE);
      return present(environment.apply(variable))
          .orElseThrow(
              () ->
                  wrong(
                      SECRET,
                      "is empty, and the environment variable " + variable + " is not set"));
    }
    // With no vault configured, Keycloak hands the reference back unresolved.
    return vault
        .apply(setting)
        .flatMap(Settings::present)
        .filter(secret -> !secret.startsWith("${vault."))
        .orElseThrow(() -> wrong(SECRET, "names an entry that Keycloak's vault does not have"));
  }

  private URI endpoint() throws NoClaim {
    String base =
        present(text(URL))
            .or(() -> present(environment.apply("ATTP_AUTHORITY_URL")))
            .orElse("http://127.0.0.1:8470");
    String rule = "must be an http or https URL with no user, query or fragment";
    try {
      URI uri = new URI(base.replaceAll("/+$", "") + "/v1/mapper/claims");
      boolean web = "http".equals(uri.getScheme()) || "https".equals(uri.getScheme());
      // Not getHost(): it is null for a container name with an underscore.
      String authority = uri.getRawAuthority();
      if (!web
          || authority == null
          || authority.contains("@")
          || uri.getRawQuery() != null
          || uri.getRawFragment() != null) {
        throw wrong(URL, rule);
      }
      return uri;
    } catch (URISyntaxException e) {
      throw wrong(URL, rule);
    }
  }

  private String choice(ProviderConfigProperty setting) throws NoClaim {
    String value = text(setting);
    if (!setting.getOptions().contains(value)) {
      throw wrong(setting, "must be " + String.join(" or ", setting.getOptions()));
    }
    return value;
  }

  private int timeout(ProviderConfigProperty setting) throws NoClaim {
    String value = text(setting);
    // Zero would mean "wait for ever" to the HTTP client.
    if (!value.matches("[1-9][0-9]{0,4}") || Integer.parseInt(value) > MAX_TIMEOUT_MS) {
      throw wrong(setting, "must be a whole number from 1 to " + MAX_TIMEOUT_MS);
    }
    return Integer.parseInt(value);
  }

  /** The form's defaults are applied here too, because a realm file does not get them. */
  private String text(ProviderConfigProperty setting) {
    return present(config.get(setting.getName()))
        .or(() -> present((String) setting.getDefaultValue()))
        .orElse("");
  }

  /** Editors leave a byte order mark before a secret in a file, and a line ending after it. */
  private static Optional<String> present(String value) {
    return Optional.ofNullable(value)
        .map(text -> text.replace("\uFEFF", "").strip())
        .filter(text -> !text.isEmpty());
  }

  private static NoClaim wrong(ProviderConfigProperty setting, String problem) {
    return new NoClaim(
        NoClaim.Reason.MISCONFIGURED,
        setting.getLabel() + " (" + setting.getName() + ") " + problem);
  }
}
