package attp.keycloak;

import com.fasterxml.jackson.databind.node.ObjectNode;
import java.util.List;
import org.keycloak.models.ClientModel;
import org.keycloak.models.RoleModel;
import org.keycloak.models.UserModel;
import org.keycloak.models.utils.RoleUtils;
import org.keycloak.representations.IDToken;
import org.keycloak.util.JsonSerialization;

/**
 * What Keycloak vouches for about a token's subject.
 *
 * @param roles its effective realm roles, through groups and composites
 * @param claims what the authority's agent_claim, principal_claim and require settings read
 */
record Agent(String subject, String name, List<String> roles, ObjectNode claims) {
  static Agent of(IDToken token, UserModel user, ClientModel client) {
    // A client's own role may be called attp-l4 too, and whoever manages that client can make one.
    List<String> roles =
        RoleUtils.getDeepUserRoleMappings(user).stream()
            .filter(role -> !role.isClientRole())
            .map(RoleModel::getName)
            .sorted()
            .toList();

    // Lightweight tokens and userinfo lack some of these, yet must lead to the same agent.
    ObjectNode claims = JsonSerialization.createObjectNode();
    claims.put("sub", user.getId());
    claims.put("azp", client.getClientId());
    claims.put("preferred_username", user.getUsername());
    boolean ownAccount = client.getId().equals(user.getServiceAccountClientLink());
    if (ownAccount) {
      claims.put("client_id", client.getClientId());
    }
    ObjectNode written = JsonSerialization.mapper.valueToTree(token);
    claims.setAll(written);
    // The token shows only the roles in its client's scope, if any.
    roles.forEach(claims.putObject("realm_access").putArray("roles")::add);

    String name = ownAccount ? client.getClientId() : user.getUsername();
    return new Agent(claims.get("sub").asText(), name, roles, claims);
  }
}
