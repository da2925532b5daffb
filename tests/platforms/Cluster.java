import java.io.FileOutputStream;
import org.apache.hadoop.conf.Configuration;
import org.apache.hadoop.hdfs.MiniDFSCluster;
import org.apache.hadoop.yarn.conf.YarnConfiguration;
import org.apache.hadoop.yarn.server.MiniYARNCluster;

/** Starts HDFS and YARN on loopback, and writes their settings to the file that is named. */
public class Cluster {
    public static void main(String[] arguments) throws Exception {
        Configuration settings = new YarnConfiguration();
        for (int index = 1; index < arguments.length; index += 2) {
            settings.set(arguments[index], arguments[index + 1]);
        }
        settings.set("fs.defaultFS", new MiniDFSCluster.Builder(settings).build().getURI().toString());
        MiniYARNCluster yarn = new MiniYARNCluster("yarn", 1, 1, 1);
        yarn.init(settings);
        yarn.start();
        try (FileOutputStream file = new FileOutputStream(arguments[0])) {
            yarn.getConfig().writeXml(file);
        }
        System.out.println("ready");
        Thread.currentThread().join();
    }
}
