package attp.keycloak;

import attp.keycloak.NoClaim.Reason;
import jakarta.ws.rs.core.Response.Status;
import java.util.ArrayList;
import java.util.List;
import java.util.Map;
import java.util.Optional;
import org.jboss.logging.Logger;
import org.keycloak.OAuthErrorException;
import org.keycloak.connections.httpclient.HttpClientProvider;
import org.keycloak.models.ClientModel;
import org.keycloak.models.ClientSessionContext;
import org.keycloak.models.KeycloakSession;
import org.keycloak.models.ProtocolMapperContainerModel;
import org.keycloak.models.ProtocolMapperModel;
import org.keycloak.models.RealmModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.UserSessionModel;
import org.keycloak.protocol.ProtocolMapperConfigException;
import org.keycloak.protocol.oidc.mappers.AbstractOIDCProtocolMapper;
import org.keycloak.protocol.oidc.mappers.OIDCAccessTokenMapper;
import org.keycloak.protocol.oidc.mappers.OIDCAttributeMapperHelper;
import org.keycloak.protocol.oidc.mappers.OIDCIDTokenMapper;
import org.keycloak.protocol.oidc.mappers.TokenIntrospectionTokenMapper;
import org.keycloak.protocol.oidc.mappers.UserInfoTokenMapper;
import org.keycloak.provider.ProviderConfigProperty;
import org.keycloak.representations.AccessToken;
import org.keycloak.representations.IDToken;
import org.keycloak.services.ErrorResponseException;
import org.keycloak.vault.VaultStringSecret;

/** Writes the nested {@code attp} claim. One instance serves all requests, so it has no fields. */
public final class TrustMapper extends AbstractOIDCProtocolMapper
    implements OIDCAccessTokenMapper,
        OIDCIDTokenMapper,
        UserInfoTokenMapper,
        TokenIntrospectionTokenMapper {
  private static final String ID = "attp-trust-mapper";
  private static final String CLAIM = "attp";
  private static final Logger LOG = Logger.getLogger(TrustMapper.class);

  /** Called by Keycloak's service loader. */
  public TrustMapper() {}

  @Override
  public String getId() {
    return ID;
  }

  @Override
  public String getDisplayType() {
    return "ATTP trust";
  }

  @Override
  public String getDisplayCategory() {
    return TOKEN_MAPPER_CATEGORY;
  }

  @Override
  public String getHelpText() {
    return "Adds the attp claim: an agent's trust level, limits and scopes, live from an ATTP authority or from its realm roles. In live mode a stopped agent gets no token.";
  }

  /** After the built-in mappers, because the authority may read the claims that they write. */
  @Override
  public int getPriority() {
    return 1000;
  }

  @Override
  public List<ProviderConfigProperty> getConfigProperties() {
    List<ProviderConfigProperty> form = new ArrayList<>(Settings.FORM);
    OIDCAttributeMapperHelper.addIncludeInTokensConfig(form, TrustMapper.class);
    // Keycloak leaves this one off, and a lightweight token would then be issued to a stopped
    // agent.
    form.stream()
        .filter(
            field ->
                field
                    .getName()
                    .equals(OIDCAttributeMapperHelper.INCLUDE_IN_LIGHTWEIGHT_ACCESS_TOKEN))
        .forEach(field -> field.setDefaultValue("true"));
    return form;
  }

  @Override
  public void validateConfig(
      KeycloakSession session,
      RealmModel realm,
      ProtocolMapperContainerModel container,
      ProtocolMapperModel model)
      throws ProtocolMapperConfigException {
    try {
      new Settings(model.getConfig(), System::getenv);
    } catch (NoClaim e) {
      throw new ProtocolMapperConfigException("attpWrongSetting", e.getMessage(), new Object[0]);
    }
  }

  @Override
  protected void setClaim(
      IDToken token,
      ProtocolMapperModel model,
      UserSessionModel login,
      KeycloakSession session,
      ClientSessionContext context) {
    try {
      write(token, model, login.getUser(), session, context, true);
    } catch (NoClaim e) {
      throw oauthError(e);
    }
  }

  @Override
  public AccessToken transformUserInfoToken(
      AccessToken token,
      ProtocolMapperModel model,
      KeycloakSession session,
      UserSessionModel login,
      ClientSessionContext context) {
    if (OIDCAttributeMapperHelper.includeInUserInfo(model)) {
      describe(token, model, login.getUser(), session, context);
    }
    return token;
  }

  @Override
  public AccessToken transformIntrospectionToken(
      AccessToken token,
      ProtocolMapperModel model,
      KeycloakSession session,
      UserSessionModel login,
      ClientSessionContext context) {
    if (OIDCAttributeMapperHelper.includeInIntrospection(model)) {
      describe(token, model, login.getUser(), session, context);
    }
    return token;
  }

  /**
   * A mapper cannot make an issued token inactive, and throwing gives a 500, so "no" is L0 here.
   */
  private static void describe(
      IDToken token,
      ProtocolMapperModel model,
      UserModel user,
      KeycloakSession session,
      ClientSessionContext context) {
    try {
      write(token, model, user, session, context, false);
    } catch (NoClaim e) {
      log(e);
      token.getOtherClaims().put(CLAIM, Level.L0.claim(""));
    }
  }

  private static void write(
      IDToken token,
      ProtocolMapperModel model,
      UserModel user,
      KeycloakSession session,
      ClientSessionContext context,
      boolean issuing)
      throws NoClaim {
    Settings settings = new Settings(model.getConfig(), System::getenv);
    boolean person = user.getServiceAccountClientLink() == null;
    if (settings.serviceAccountsOnly && person) {
      return;
    }
    // The session lasts one request, whose access and ID tokens so share one call and one answer.
    ClientModel client = context.getClientSession().getClient();
    String key =
        String.join("/", ID, model.getId(), client.getId(), user.getId(), String.valueOf(issuing));
    Object claim = session.getAttribute(key);
    if (claim == null) {
      Agent agent = Agent.of(token, user, client);
      // Asking would enrol the person as an L0 agent, and hold whoever acts for them to L0.
      boolean noAgent = person && !Level.anyIn(agent.roles());
      claim = noAgent ? Level.L0.claim("") : claimFor(agent, settings, session, issuing);
      session.setAttribute(key, claim);
    }
    token.getOtherClaims().put(CLAIM, claim);
  }

  private static Map<String, Object> claimFor(
      Agent agent, Settings settings, KeycloakSession session, boolean issuing) throws NoClaim {
    if (settings.rolesOnly) {
      return Level.highestIn(agent.roles()).claim(settings.scopes);
    }
    String secret = settings.secret(reference -> fromVault(session, reference));
    // Keycloak's own client brings its connection pool, truststore and proxy settings.
    HttpClientProvider http = session.getProvider(HttpClientProvider.class);
    try {
      return new Authority(http.getHttpClient(), settings, secret).claimFor(agent, issuing);
    } catch (NoClaim e) {
      if (e.reason() != Reason.UNAVAILABLE || !settings.l0OnOutage) {
        throw e;
      }
      log(e);
      return Level.L0.claim("");
    }
  }

  private static Optional<String> fromVault(KeycloakSession session, String reference) {
    try (VaultStringSecret secret = session.vault().getStringSecret(reference)) {
      return secret.get();
    }
  }

  /** The agent hears why it was refused; addresses and settings are only for the log. */
  private static ErrorResponseException oauthError(NoClaim e) {
    log(e);
    return switch (e.reason()) {
      case REFUSED ->
          new ErrorResponseException(
              OAuthErrorException.INVALID_GRANT, e.getMessage(), Status.BAD_REQUEST);
      case THROTTLED ->
          new ErrorResponseException(
              OAuthErrorException.TEMPORARILY_UNAVAILABLE,
              e.getMessage(),
              Status.TOO_MANY_REQUESTS);
      case UNAVAILABLE ->
          new ErrorResponseException(
              OAuthErrorException.TEMPORARILY_UNAVAILABLE,
              "The ATTP authority cannot be reached; try again later",
              Status.SERVICE_UNAVAILABLE);
      case MISCONFIGURED ->
          new ErrorResponseException(
              OAuthErrorException.SERVER_ERROR,
              "The ATTP mapper is set up wrongly; Keycloak's log says how",
              Status.INTERNAL_SERVER_ERROR);
    };
  }

  private static void log(NoClaim e) {
    Logger.Level level =
        switch (e.reason()) {
          case REFUSED, THROTTLED -> Logger.Level.DEBUG;
          case UNAVAILABLE -> Logger.Level.WARN;
          case MISCONFIGURED -> Logger.Level.ERROR;
        };
    LOG.log(level, "No ATTP trust: " + e.getMessage().replaceAll("\\p{Cntrl}", " "));
  }
}
