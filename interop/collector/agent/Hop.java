import java.util.Scanner;
import org.apache.skywalking.apm.agent.core.boot.ServiceManager;
import org.apache.skywalking.apm.agent.core.conf.Config;
import org.apache.skywalking.apm.agent.core.conf.RemoteDownstreamConfig;
import org.apache.skywalking.apm.agent.core.context.ContextCarrier;
import org.apache.skywalking.apm.agent.core.context.ContextManager;
import org.apache.skywalking.apm.agent.core.logging.core.LogLevel;

/**
 * A service under SkyWalking's own Java agent, which reports to the collector in its argument. Each
 * line that it reads is a request's sw6. It answers with the sw6 of a call made for that request.
 */
public class Hop {
    public static void main(String[] args) throws InterruptedException {
        Config.Agent.SERVICE_NAME = "java";
        Config.Collector.BACKEND_SERVICE = args[0];
        Config.Collector.APP_AND_SERVICE_REGISTER_CHECK_INTERVAL = 1;
        Config.Logging.LEVEL = LogLevel.OFF;
        ServiceManager.INSTANCE.boot();
        while (RemoteDownstreamConfig.Agent.SERVICE_INSTANCE_ID == 0) {
            Thread.sleep(50);
        }
        for (var lines = new Scanner(System.in); lines.hasNextLine(); ) {
            ContextCarrier request = new ContextCarrier(), call = new ContextCarrier();
            request.items().next().setHeadValue(lines.nextLine());
            ContextManager.createEntrySpan("java-in", request);
            ContextManager.createExitSpan("java-out", call, "last:1");
            ContextManager.stopSpan();
            ContextManager.stopSpan();
            System.out.println(call.items().next().getHeadValue());
        }
    }
}
