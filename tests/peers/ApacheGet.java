import java.io.IOException;
import org.apache.hc.client5.http.classic.methods.HttpGet;
import org.apache.hc.client5.http.impl.classic.CloseableHttpClient;
import org.apache.hc.client5.http.impl.classic.HttpClients;

/** Takes a token and URLs, and prints the statuses that Apache HttpClient gets by default. */
final class ApacheGet {
  private ApacheGet() {}

  public static void main(String[] arguments) throws IOException {
    int[] statuses = new int[arguments.length - 1];
    try (CloseableHttpClient client = HttpClients.createDefault()) {
      for (int n = 0; n < statuses.length; n++) {
        HttpGet request = new HttpGet(arguments[n + 1]);
        request.setHeader("Authorization", "Bearer " + arguments[0]);
        statuses[n] = client.execute(request, response -> response.getCode());
      }
    }
    System.out.println(java.util.Arrays.toString(statuses));
  }
}
